"""The specifications of the notebooks, and what their priors predict."""

import numpy as np
from examples import model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.point import Point
from selectivity.inference.kernel.priors import Priors

WAGE = "lwage ~ educ + exper + I(exper**2)"
OTHERS = "exper + I(exper**2) + nwifeinc + age + kidslt6 + kidsge6"
WORKS = f"inlf ~ educ + {OTHERS}"


def labor_supply(kind):
    wage = "lwage ~ " + sl.datasets.mroz_instruments("B", "C", "I", "F3", "E")
    hours = "hours ~ lwage + nwifeinc + kidslt6 + kidsge6 + age + educ"
    return sl.LaborSupply(hours, wage, sl.datasets.mroz(), kind=kind)


def klein_vella():
    background = "sibs + brkhme14 + fatheduc + motheduc + south18 + urban18 + age + abil"
    return sl.KleinVella(
        outcome=f"lwage ~ educ + ne + west + nc + urban + {background}",
        endogenous=f"educ ~ {background}",
        outcome_variance="~ age + ne + west + nc",
        endogenous_variance=f"~ {background}",
        data=sl.datasets.htv().eval("age = exper + educ + 6"),
    )


def mothers():
    data = sl.datasets.labsup().sample(6000, random_state=1)
    hours = data.weeks * data.hours
    data = data.assign(works=hours > 0, wage=1000 * data.labinc / hours.where(hours > 0))
    shared = "age + agefstm + educ + black"
    return sl.EndogenousTreatment(
        outcome=f"log(wage) ~ morekids + {shared}",
        treatment=f"morekids ~ samesex + nonmomi + {shared}",
        selection=f"works ~ morekids + nonmomi + {shared}",
        data=data[~data.works | data.wage.between(1, 200)],
    )


MODELS = {
    "heckman": lambda: sl.Heckman(WAGE, WORKS, sl.datasets.mroz()),
    "student_t": lambda: sl.Heckman(WAGE, WORKS, sl.datasets.mroz(), family="student_t"),
    "groups": lambda: sl.Heckman(f"{WAGE} + (1 | unem)", WORKS, sl.datasets.mroz()),
    "labor_supply": lambda: labor_supply("generalized"),
    "tobit": lambda: labor_supply("tobit"),
    "schwiebert": lambda: sl.EndogenousHeckman(
        WAGE, WORKS, f"educ ~ {OTHERS} + motheduc + fatheduc + huseduc", sl.datasets.mroz()
    ),
    "klein_vella": klein_vella,
    "mothers": mothers,
    "panel": lambda: model_of("treatment_panel"),
}


def predicted(model, priors=None, draws=1000):
    """By equation, what the priors alone simulate.

    For a continuous one, the data's sds from the data's mean within which 95% of the values lie.
    For a binary one, the share of the rows' chances that are under 1% or over 99%.
    """
    problem, rng = problem_of(model), np.random.default_rng(0)
    values = {}
    for theta in Priors.build(problem, priors).draw(rng, draws):
        at = Point(problem.rows(), problem.reported(theta))
        with np.errstate(all="ignore"):
            drawn, latent = problem.draw(at, rng), problem.simulate(at, rng)
        given = at.given({e.name: latent[e.name] for e in problem.equations if e.endogenous})
        for each in problem.equations:
            design = problem.designs[each.name]
            if each.kind == "continuous":
                gaps = np.abs(drawn[each.name] - design.origin) / design.unit
                values.setdefault(each, []).append(gaps[:200])
            elif design.keys[0] in at.params and each.kind == "binary":
                values.setdefault(each, []).append(np.abs(given.index(each.name))[:200] > 2.326)
    return {
        each.name: np.mean(found) if each.kind == "binary" else np.nanquantile(found, 0.95)
        for each, found in values.items()
    }
