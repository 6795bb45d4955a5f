"""What every part uses: errors, array types, safe files, caches and threads."""
