"""The documented calls, as a user would write them. Type checkers read this file, and nothing runs it."""

import numpy as np
import pandas as pd

import probe_estimation as pe

model = pe.Model(
    transition=lambda x, dt: [x[0] + dt * x[1], x[1]],
    measurement=lambda x, p: np.hypot(x[0], p.height),
    process_noise=[0.0, 0.01],
    measurement_noise=0.25,
    states=["position", "velocity"],
    outputs=["range"],
    parameters={"height": 30.0},
    bounds={"position": (0, None)},
)
prior = pe.Gaussian([40.0, 0.0], std=[5.0, 2.0])
pipeline = pe.Pipeline.preset("F4", rule="ckf", gate=0.999)
other = pe.Pipeline(rule=pe.rules.Unscented(alpha=1.0), gain=pe.stages.ProbeGain(), mixture=pe.Mixture(components=8))
frame = pd.DataFrame({"time": [0.0, 1.0], "range": [50.0, 51.0]})

result = pipeline.run(model, frame, prior, times="time", keep=["covariance", "gain"], smooth=True)
batch = other.run([model, model.with_parameters(height=20.0)], [[50.0], [50.0, 51.0]], [prior, prior], dt=0.1)
ahead = pipeline.forecast(model, result, 10, dt=0.5)
table = pe.to_frame(result)
pe.save(result, "run.nc")
position = pe.block(pe.load("run.nc"), "position").estimate.values
log = pe.read_log("log.csv", time="time", columns=["range"])

live = pipeline.start(model, prior, window=2.0)
live.predict(0.1)
live.update(50.2, noise=0.04, time=0.05)
live.set_parameters(height=31.0)
live.reset(pe.Gaussian(live.mean, live.covariance))
spread: float = live.expect().std[0] + live.smoothed(1.0).mean[0] + live.nis
healthy: bool = live.status == pe.Status.OK

found = pe.fit(pipeline, model, frame, prior, times="time", parameters=["height"], bounds={"height": (0, None)})
refitted = pipeline.run(found.model, frame, prior, times="time", smooth="iterated")
fitted_height = found.model.parameters.height

modes = pe.SwitchingModel({"one": model, "two": model}, switching=[[0.95, 0.05], [0.1, 0.9]], initial=[0.5, 0.5])
probability = pipeline.run(modes, [50.0], prior).mode_probability
particles = pe.ParticleFilter(particles=10_000, seed=0).run(model, [50.0], prior)
turn = (pe.Rotation.from_rotvec([0, 0, 0.1]) * pe.Rotation.from_euler("z", 0.2)).as_quat()

scores = pe.summarize(pe.Study("terrain", {"F4": pipeline, "F0": pe.Pipeline()}, runs=100, seed=1).run())
pe.plots.trajectory(result, "position")
pe.export_c(pipeline, model, prior, "out")
curve = pe.Table([0.0, 1.0], [3.0, 4.2])
terrain = pe.systems.Terrain().scenario()
version: str = pe.__version__

# Each of these must be reported.
pe.Pipline()  # wrong
pe.rules.Unscentd()  # wrong
pipeline.run(model, frame, prior, tims="time")  # wrong
pipeline.run(model, frame, prior, engine="jit")  # wrong
live.updat(50.2)  # wrong
live.x = [0.0, 0.0]  # wrong
print(found.valus)  # wrong
print(found.model.stats)  # wrong
print(model.transtion)  # wrong
