"""Tables that another program prints whole."""

from dataclasses import dataclass

from .figures import Results, Section
from .host import Host, output
from .systems import Json


@dataclass(frozen=True)
class Printed:
    program: str
    arguments: tuple[str, ...] = ()

    def needs(self) -> set[str]:
        return {self.program} - {"smr"}

    def run(self, host: Host) -> Json:
        return {"text": output(getattr(host.programs, self.program), *self.arguments).strip()}


def section(name: str, printed: Printed) -> Section:
    def render(_: list[str], results: Results) -> str:
        return results[name][0].get("text", "failed")

    return Section({name: {name: printed}}, render, repeated=False)


SECTIONS = {
    "wide-area": section("wide-area", Printed("smr", ("sim", "--wide-area"))),
    "decision": section("decision", Printed("decision_cost")),
}
