from .errors import AirmeanError as AirmeanError
from .errors import InputError as InputError
from .errors import RunError as RunError
