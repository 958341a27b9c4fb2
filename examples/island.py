"""Size an island's wind, sun, battery and diesel set, so that they cover nine years in ten.

oemof.solph builds a model for each weather year, with the numbers baked in. A year is cut to its
worst three days here, and the weather is synthetic. Needs the extra `examples`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from oemof import solph

from pyomo_chance import ChanceConstraint, validate

HOURS = np.arange(72)
SOURCES = ["wind", "sun", "diesel"]


def weather(year):
    """The demand in MW, and what one MW of wind and of sun gives."""
    rng = np.random.default_rng(year)
    gusts = np.convolve(rng.normal(size=len(HOURS) + 23), np.full(24, 0.8 / 24), "valid")
    daylight = np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0).round(3)
    return pd.DataFrame(
        {
            "demand": (10 + 2.5 * np.sin((HOURS - 12) * np.pi / 12)) * rng.normal(1, 0.04),
            "wind": np.clip(0.35 + gusts, 0, 1),
            "sun": daylight * rng.uniform(0.4, 0.8),
        }
    )


def build(data):
    """An ordinary oemof model. Its fuel gives at most a tenth of the usual demand."""
    bus = solph.Bus("grid")

    def source(label, cost, **limits):
        flow = solph.Flow(nominal_capacity=solph.Investment(ep_costs=cost), **limits)
        return solph.components.Source(label, outputs={bus: flow})

    times = pd.date_range("2030-01-01", periods=len(HOURS) + 1, freq="h")
    system = solph.EnergySystem(timeindex=times, infer_last_interval=False)
    system.add(
        bus,
        source("wind", 12, maximum=data["wind"]),
        source("sun", 6, maximum=data["sun"]),
        source("diesel", 7, custom_properties={"fuel": 1}),
        solph.components.GenericStorage(
            "battery",
            inputs={bus: solph.Flow()},
            outputs={bus: solph.Flow()},
            nominal_capacity=solph.Investment(ep_costs=2),
            inflow_conversion_factor=0.85,
        ),
        solph.components.Sink(
            "town", inputs={bus: solph.Flow(nominal_capacity=1, fix=data["demand"])}
        ),
    )
    model = solph.Model(system)
    solph.constraints.generic_integral_limit(model, "fuel", upper_limit=len(HOURS))
    return model


def sizes(model):
    sources = model.InvestmentFlowBlock.invest.items()
    (battery,) = model.GenericInvestmentStorageBlock.invest.values()
    return {index[0].label: size.value for index, size in sources} | {"battery": battery.value}


years = range(2000, 2010)
m = build(sum(map(weather, years)) / len(years))
solver = pyo.SolverFactory("ccp")
solver.solve(m)
plans = {"the mean year": sizes(m)}

m.service = ChanceConstraint(
    model_rule=lambda year: build(weather(year)),
    scenarios=years,
    first_stage=[m.InvestmentFlowBlock.invest, m.GenericInvestmentStorageBlock.invest],
    risk=0.1,
)
print(f"sized for the mean year: cost {m.objective():.0f}, fails in {m.service.violated()}")
results = solver.solve(m)
plans["nine years in ten"] = sizes(m)
print(f"{results.solver.termination_condition}: cost {m.objective():.0f}", end=", ")
print(f"reliability {m.service.reliability():.2f}, fails in {m.service.violated()}")
print("in later years it fails in", validate(m.service, range(2010, 2015)).violated)

# The dispatch of the year that holds with the least wind.
year = min(set(years) - set(m.service.violated()), key=lambda y: weather(y)["wind"].sum())
flow = m.service.scenario[year].flow
supply = {name: [flow[name, "grid", t].value for t in HOURS] for name in [*SOURCES, "battery"]}

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[1, 2], layout="tight")
pd.DataFrame(plans).plot.bar(ax=left, rot=0, color=["silver", "dimgrey"], title="Sized for")
left.set_ylabel("MW, or MWh of battery")
right.stackplot(HOURS, *supply.values(), labels=list(supply), step="mid", alpha=0.8)
right.step(HOURS, weather(year)["demand"], "k", where="mid", label="demand")
right.set(title=f"The calm days of {year}", xlabel="hour", ylabel="MW")
right.legend(ncols=5, loc="upper center")
right.margins(x=0, y=0.2)
figure.savefig("island.png")
