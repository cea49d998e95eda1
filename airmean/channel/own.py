"""A channel of the user's own: the class that they write, and what is heard through it."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airmean.channel.kinds import Fluctuations, Kind, Switching
from airmean.core.network import Network
from airmean.core.units import Bools, Complexes, Floats
from airmean.errors import AirmeanError, RunError
from airmean.system.loading import UserCode
from airmean.system.tracebacks import raised_at


class ChannelModel(UserCode):
    """Fading of your own, for ``simulate`` and ``sweep``. Subclass it, and write ``fading``.

    A link's coefficient is h sqrt(beta), where beta is its gain in the network. The simulator adds
    the senders' amplitudes and the noise, and takes the energy. It adds no phase of its own, so
    radios that share no oscillator need a random phase in h.

    Attributes:
        plans_as: The built-in channel that ``tuned`` plans for. No error is predicted from it.

    Example:
        >>> class Unfaded(airmean.ChannelModel):
        ...     def fading(self, network, realizations, rng):
        ...         shape = realizations, 1, network.size, network.size
        ...         while True:
        ...             yield 1j ** rng.uniform(0, 4, shape)
        >>> experiment = airmean.load_experiment(nodes=3, rounds=300, channel=Unfaded())
        >>> results = airmean.simulate(experiment)
        >>> results.best.curves.final_ce < results.initial_ce / 2
        True
    """

    plans_as: str = "selective"

    @abstractmethod
    def fading(
        self, network: Network, realizations: int, rng: np.random.Generator
    ) -> Iterator[ArrayLike]:
        """Yield each round's complex h, as (realizations, subcarrier, listener, sender).

        Whatever broadcasts to that shape will do. Every pair of a vector meets the same two
        subcarriers, unless there are two for each pair. It is called once for each plan and batch
        of realizations, and all plans get the same ``rng``.
        """

    def noise(self, shape: tuple[int, int, int], rng: np.random.Generator) -> Iterator[ArrayLike]:
        """Yield each round's complex noise, as ``shape``: (realizations, subcarrier, listener).

        Its unit is the root of the power ``noise_dbm``, which is what a listener subtracts. By
        default it is white and Gaussian.
        """
        while True:
            yield np.sqrt(0.5) * rng.standard_normal((*shape, 2)).view(complex)[..., 0]


class Own(Kind):
    """A user's model, with the figures of the built-in channel that it is planned as."""

    predictable = False

    def __init__(self, code: ChannelModel, planned: Kind) -> None:
        self.code, self._planned, self.name = code, planned, type(code).__name__
        self.energy_error = planned.energy_error
        self.fades, self.selective = planned.fades, planned.selective

    def fluctuations(self, switching: Switching, rounds: int, *, live: bool) -> Fluctuations:
        """Give those of ``plans_as``."""
        return self._planned.fluctuations(switching, rounds, live=live)


class OwnFading:
    """Plays a user's model for one batch of realizations, and holds it to its contract.

    Args:
        alpha: (nodes,) the transmit powers in mW.
        noise_mw: (nodes,) sigma².
        pairs: How many pairs of subcarriers each node sends on.

    Raises:
        RunError: From ``energies``, with the model, the round and the line of its file.
    """

    def __init__(
        self,
        code: ChannelModel,
        network: Network,
        *,
        alpha: Floats,
        noise_mw: Floats,
        realizations: int,
        pairs: int,
        rng: np.random.Generator,
    ) -> None:
        self._amplitude, self._noise_mw = np.sqrt(network.gain * alpha), noise_mw
        for_fading, for_noise = rng.spawn(2)
        self._shape = realizations, 2 * pairs, network.size
        self._fading = _Draws(code, "fading", network, realizations, for_fading)
        self._noise = _Draws(code, "noise", self._shape, for_noise)

    def energies(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn (realizations, subcarrier, sender) shares of the power into |y|² - sigma²."""
        realizations, subcarriers, nodes = self._shape
        shapes = [(realizations, count, nodes, nodes) for count in dict.fromkeys([2, subcarriers])]
        h = self._fading.take(number, shapes, "(realizations, subcarrier, listener, sender)")
        noise = self._noise.take(number, [self._shape], "(realizations, subcarrier, listener)")
        heard = self._amplitude if halves is None else self._amplitude * (halves[:, None] != halves)
        coefficients = h.reshape((1,) * (4 - h.ndim) + h.shape) * heard
        # The pairs that meet the same fading become the columns of one product.
        distinct = coefficients.shape[1]
        sent = np.sqrt(shares).reshape(realizations, -1, distinct, nodes).transpose(0, 2, 3, 1)
        symbols = (coefficients @ sent).transpose(0, 3, 1, 2).reshape(self._shape)
        symbols += np.sqrt(self._noise_mw) * noise
        return np.asarray(symbols.real**2 + symbols.imag**2 - self._noise_mw)


class _Draws:
    """What one of a model's methods yields, checked round by round."""

    _LARGEST = 1e60  # Its square, times a gain and a power, is still finite.

    def __init__(self, code: ChannelModel, method: str, *arguments: object) -> None:
        self._name = f"{type(code).__name__}.{method}"
        self._method: Callable[..., Any] = getattr(code, method)
        self._arguments = arguments
        self._rounds: Iterator[Any] | None = None

    def take(self, number: int, shapes: Sequence[tuple[int, ...]], axes: str) -> Complexes:
        """Give the array of a round, which broadcasts to one of the shapes."""
        given = self._next(number)
        try:
            array = np.asarray(given)
        except ValueError:
            raise self._failure(number, "yielded rows of unequal length") from None
        if array.dtype.kind not in "cfiub":
            raise self._failure(number, f"yielded {given!r:.60} in place of an array of numbers")
        if not any(_broadcasts(array.shape, shape) for shape in shapes):
            remedy = f"it must broadcast to {axes}, which is {shapes[0]} here"
            raise self._failure(number, f"yielded the wrong shape, {array.shape}", remedy)
        array = array.astype(complex, copy=False)
        if not np.vdot(array, array).real < self._LARGEST**2:
            what = "NaN" if np.isnan(array).any() else f"{np.abs(array).max():g}"
            raise self._failure(number, f"yielded {what}", "every entry must be finite, and near 1")
        return array

    def _next(self, number: int) -> object:
        try:
            if self._rounds is None:
                self._rounds = self._begin(number)
            return next(self._rounds)
        except StopIteration:
            remedy = "yield an array for every round, or give fewer --rounds"
            problem = f"ended after {number - 1:,} rounds, and so gave nothing"
            raise self._failure(number, problem, remedy) from None
        except AirmeanError:
            raise
        except (Exception, SystemExit) as error:
            problem = f"raised {type(error).__name__} ({error!s:.300})"
            raise self._failure(number, problem, line=raised_at(error, self._method)) from error

    def _begin(self, number: int) -> Iterator[Any]:
        rounds: Iterable[Any] = self._method(*self._arguments)
        # An array would pass for a sequence of rounds, with its first axis mistaken for time.
        if isinstance(rounds, np.ndarray) or not hasattr(rounds, "__iter__"):
            problem = f"returned {type(rounds).__name__}, and yielded nothing"
            raise self._failure(number, problem, "write it with yield, once for each round")
        return iter(rounds)

    def _failure(
        self, number: int, problem: str, remedy: str = "", *, line: str | None = None
    ) -> RunError:
        if frame := getattr(self._rounds, "gi_frame", None):
            line = line or f"{frame.f_code.co_filename}, line {frame.f_lineno}"
        text = f"{self._name} {problem} in round {number:,}" + (f"; {remedy}" if remedy else "")
        return RunError(f"{line}: {text}" if line else text)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    ends = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(length in (1, wanted) for length, wanted in ends)
