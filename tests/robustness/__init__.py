"""Random and extreme input. FUZZ_SCALE=50 makes each campaign 50 times as long, and FUZZ_SEED varies it."""
