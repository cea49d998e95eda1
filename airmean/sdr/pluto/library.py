"""Loading pyadi-iio, whose import fails in several obscure ways."""

from types import ModuleType

from airmean.errors import InputError

_INSTALL = (
    "install libiio 0.x (on Debian or Ubuntu: apt-get install libiio0; on Windows or macOS: the "
    "installer of release 0.26 at github.com/analogdevicesinc/libiio), "
    'then pip install pyadi-iio "pylibiio>=0.25,<1"'
)


def load_libraries() -> tuple[ModuleType, ModuleType]:
    """Import ``adi`` and ``iio``, or say in one line how to get them."""
    try:
        import iio

        major, minor, _ = iio.version
        if major == 0:
            import adi

            return adi, iio
    # A missing C library shows as an AttributeError, and a mismatched one as an OSError.
    except (ImportError, OSError, AttributeError) as error:
        raise InputError(
            f"a Pluto needs libiio, which did not load ({error}); {_INSTALL}"
        ) from error
    raise InputError(f"pyadi-iio gives wrong samples on libiio {major}.{minor}; {_INSTALL}")
