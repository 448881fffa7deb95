"""The forward auction: one auction, held before anyone knows which scenario will occur."""
