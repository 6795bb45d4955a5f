"""The spacing rule. Route i is free when it is idle, or its packet is timeout_i old. The rule sends on it, alone, once
it is free and the newest sample, delivered or under way, is spacing_i old."""
