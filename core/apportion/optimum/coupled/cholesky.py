"""Solves with a sparse symmetric matrix that has no negative eigenvalue, as L·D·Lᵀ."""

import heapq
from collections.abc import Collection, Mapping

Matrix = Mapping[str, Mapping[str, float]]

# A pivot that is this small a part of its row's diagonal is what rounding has left of 0.
_DEPENDENT = 1e-14


class Cholesky:
    """Takes the row with the fewest neighbours first, so that nested rows cause no fill.

    A row that depends on earlier ones gets 0 in every solution.
    """

    def __init__(self, matrix: Matrix, keys: Collection[str]) -> None:
        """The matrix has each pair once. Rows that are not among the `keys` are left out."""
        left: dict[str, dict[str, float]] = {key: {} for key in keys}
        for key, entries in matrix.items():
            for other, entry in entries.items():
                if key in left and other in left:
                    left[key][other] = left[other][key] = entry
        floors = {key: _DEPENDENT * abs(row.get(key, 0.0)) for key, row in left.items()}
        queue = sorted((len(row), key) for key, row in left.items())
        self._columns: list[tuple[str, float, list[tuple[str, float]]]] = []
        while queue:
            count, key = heapq.heappop(queue)
            if count < len(left[key]):
                heapq.heappush(queue, (len(left[key]), key))
                continue
            row = left.pop(key)
            pivot, pairs = row.pop(key, 0.0), list(row.items())
            for other in row:
                del left[other][key]
            if not pivot > floors[key]:
                continue
            column = [(other, entry / pivot) for other, entry in pairs]
            self._columns.append((key, pivot, column))
            for other, factor in column:
                into = left[other]
                for third, entry in pairs:
                    into[third] = into.get(third, 0.0) - factor * entry
        self._keys = keys

    def solve(self, sides: Mapping[str, float]) -> dict[str, float]:
        rest, found = dict(sides), dict.fromkeys(self._keys, 0.0)
        for key, _, column in self._columns:
            side = rest[key]
            for other, factor in column:
                rest[other] -= factor * side
        for key, pivot, column in reversed(self._columns):
            found[key] = rest[key] / pivot - sum([factor * found[k] for k, factor in column])
        return found
