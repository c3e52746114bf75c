"""The sound card. Only this package uses sounddevice, and it does so on first use."""
