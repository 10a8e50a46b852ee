"""The figures of a run, as Markdown tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass
class Report:
    # By figure, then by gateway.
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    targets: list[list[str]] = field(default_factory=list)

    def add(self, figure: str, gateway: str, value: float) -> None:
        self.figures.setdefault(figure, {})[gateway] = value

    def at_most(self, name: str, value: float, limit: float) -> None:
        self._judge(name, value, f"at most {number(limit)}", value <= limit)

    def at_least(self, name: str, value: float, limit: float) -> None:
        self._judge(name, value, f"at least {number(limit)}", value >= limit)

    def markdown(self, gateways: list[str]) -> str:
        def row(figure: str, values: Mapping[str, float]) -> list[str]:
            return [figure, *(number(values[name]) if name in values else "" for name in gateways)]

        figures = table(["", *gateways], [row(*figure) for figure in self.figures.items()])
        return f"{figures}\n\n{table(['Target', 'Measured', 'Limit', 'Met'], self.targets)}"

    def _judge(self, name: str, value: float, limit: str, met: bool) -> None:
        self.targets.append([name, number(value), limit, "yes" if met else "**no**"])


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *rows])
