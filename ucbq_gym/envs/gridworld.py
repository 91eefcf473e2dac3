"""A grid world that draws its own map."""

from collections.abc import Sequence

from ucbq_gym.envs.finite import FiniteMDPEnv
from ucbq_gym.mdp.io.grid import DEFAULT_SLIP, grid_mdp, parse_grid
from ucbq_gym.mdp.model import FiniteMDP

FOUR_ROOMS = """
#############
#S....#.....#
#.....#.....#
#...........#
#.....#.....#
#.....#.....#
##.####.....#
#.....###.###
#.....#.....#
#.....#.....#
#...........#
#.....#....G#
#############
"""


class GridWorldEnv(FiniteMDPEnv):
    """A slippery maze from a text map, four rooms by default. A goal pays 1 and restarts."""

    def __init__(
        self,
        map: str | Sequence[str] | None = None,
        slip: float = DEFAULT_SLIP,
        render_mode: str | None = None,
    ) -> None:
        self.grid = parse_grid(FOUR_ROOMS if map is None else map)
        super().__init__(FiniteMDP.of(grid_mdp(self.grid, slip)), render_mode)

    def _picture(self, state: int) -> tuple[Sequence[str], int, int]:
        row, column = self.grid.cells[state].tolist()
        return self.grid.rows, row, column
