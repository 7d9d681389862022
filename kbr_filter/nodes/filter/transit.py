"""How long a message has waited, also where the node was stopped and could not receive it."""

import math

# A delay that has lasted for so many seconds, without a pause, is the sender's clock's.
LASTING = 2.0


class Transit:
    """Of one topic. The sender's clock may differ, so its quickest message counts as prompt."""

    def __init__(self) -> None:
        self._least = self._next_least = math.inf
        self._heard_for, self._last = 0.0, math.inf

    def waited(self, sent: float, received: float, now: float) -> float:
        """In seconds of the system's clock. `received` is 0 where the middleware does not say."""
        self._heard_for += min(abs(now - self._last), LASTING / 4)
        self._last, self._next_least = now, min(self._next_least, now - sent)
        self._least = min(self._least, self._next_least)
        if self._heard_for > LASTING:
            self._least, self._next_least, self._heard_for = self._next_least, math.inf, 0.0
        return max(now - sent - self._least if sent else 0.0, now - (received or now))
