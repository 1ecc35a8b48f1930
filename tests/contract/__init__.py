"""What every destination promises about losing nothing, whatever stands in the way."""
