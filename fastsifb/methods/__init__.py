"""The methods, one a file, with the driver, `Problem` and `Result` beside them."""
