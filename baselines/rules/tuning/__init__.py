"""Tuning the spacing rule and the timeout rule by simulation, in the dynamics in which they will run.

A candidate is an array of logarithms, with a column for each route, or one for all. Its rows are the spacings and the
timeouts, in time scales, and then the backoffs. With independent delays it has no backoffs: a resend is then as likely
to arrive in time as the packet that it replaces.
"""
