"""Drawing samples and populations on the device, and scoring estimates against the truth."""
