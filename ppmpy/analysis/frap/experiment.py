"""What a case says about the experiment that is to be fitted."""

from typing import NamedTuple

import numpy as np

from ppmpy.analysis.frap.response import SEPARATE, WHOLE
from ppmpy.runtime.errors import InputError, refer
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.processes import Bleach, Event
from ppmpy.simulation.model.settings import ImagingSettings


class Experiment(NamedTuple):
    """What was imaged, and how.

    Attributes:
        plain: The case with nothing but diffusion and the microscope's blur, which is all that is simulated.
        light: The bleach or the activation. A movie needs none, and then no region is ``observed``.
        reference: The region that a table's reference shows; None where the data is to decide.
    """

    plain: Model
    species: str
    light: Bleach | None
    imaging: ImagingSettings
    observed: str
    reference: str | None

    @property
    def activates(self) -> bool:
        return isinstance(self.light, Event) and self.light.into is not None

    @property
    def repeats(self) -> bool:
        return self.light is not None and (self.light.every is not None or len(set(self.light.at)) > 1)

    def pulse_starts(self, span: float) -> np.ndarray:
        """When the light comes on within ``span`` seconds, counted from the first time."""
        assert self.light is not None
        first = min(self.light.at)
        return np.array(self.light.times(first + span)) - first


def find_experiment(
    case: Model,
    *,
    species: str | None = None,
    observed: str | None = None,
    reference: str | None = None,
    needs_light: bool = True,
) -> Experiment:
    """Check that one simulation of ``case`` serves every D, and fill in the names that it leaves no choice of."""
    light = next(iter(case.all_events().values()), None)
    if light is None and needs_light:
        raise InputError(
            'a fit to a table needs the bleached region; add a table [bleach] with region = "..."'
        )
    seen = case.fluorescent()
    if species is None and len(seen) > 1:
        raise InputError(f"the case has {', '.join(seen)}; choose the imaged one with --species")
    species = species or seen[0]
    refer("--species", "bleached species", species, seen)
    imaging = case.imaging or ImagingSettings()
    blur = None if light and light.is_measured() else imaging.blur
    plain = case.model_copy(update={"bleach": None, "events": [], "imaging": ImagingSettings(blur=blur)})
    obstacle = plain.rescaling_obstacle(species)
    if len(case.all_events()) > 1:
        obstacle = obstacle or f"{list(case.all_events())[1]} acts beside the bleach"
    for name in [species, *(light.species or () if isinstance(light, Event) else ())]:
        if isinstance(case.species[name].initial, str):
            obstacle = obstacle or f"species.{name}.initial is not one number"
    if obstacle:
        hint = "; for binding, remove the reactions and give --model binding" * bool(case.reactions)
        raise InputError(
            f"this case cannot be fitted, as {obstacle}: a fit finds D by rescaling time, which holds only "
            f"for plain diffusion from a uniform concentration, with one bleach or activation{hint}"
        )
    observed = observed or (light.region if light else "")
    if observed:
        refer("--region", "region", observed, case.regions)
    if reference is not None:
        refer("--reference-region", "region", reference, [*case.regions, WHOLE, SEPARATE])
    return Experiment(plain, species, light, imaging, observed, reference)
