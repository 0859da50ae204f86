"""The direct family: transcribe the problem and hand it to IPOPT."""
