"""What reaches the real disk, by the kernel's count."""
