"""What the commands of `python -m fastsifb` measure and print."""
