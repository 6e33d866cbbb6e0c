"""What trains one task. Each engine loads on first use, so a fused run never imports torch."""
