"""The software air: radios that exist only as IQ samples, and the medium between them."""
