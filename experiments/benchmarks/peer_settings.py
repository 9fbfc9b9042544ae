"""The peers' best settings on each network, as `benchmark --rows networks --search` found them.

The search ran on two cores, with `--time-scale 0.5`.
"""

from experiments.benchmarks.clock import Setting

LABELS = ("Adam", "Muon", "Adam, constant")
FOUND = {
    "transformer": (Setting(8, 0.008), Setting(16, 0.016)),
    "cifar-cnn": (Setting(32, 0.008), Setting(64, 0.008)),
    "cifar-mlp": (Setting(256, 0.002), Setting(2048, 0.008), Setting(512, 0.0005, "constant")),
    "mnist-mlp": (Setting(256, 0.016), Setting(512, 0.016), Setting(512, 0.008, "constant")),
    "autoencoder": (Setting(64, 0.016), Setting(512, 0.128), Setting(256, 0.016, "constant")),
    "four-regions": (
        Setting(512, 0.256, "cosine"),
        Setting(512, 0.064),
        Setting(512, 0.016, "constant"),
    ),
    "regression": (Setting(256, 0.064), Setting(64, 0.004), Setting(512, 0.016, "constant")),
    "siren": (Setting(512, 0.001), Setting(2048, 0.002), Setting(1024, 0.00025, "constant")),
    "gru": (Setting(32, 0.064), Setting(32, 0.032, "cosine"), Setting(32, 0.008, "constant")),
    "vit": (Setting(64, 0.002), Setting(64, 0.016), Setting(64, 0.001, "constant")),
    "mixer": (Setting(64, 0.064, "cosine"), Setting(64, 0.032), Setting(64, 0.002, "constant")),
    "resnet": (Setting(16, 0.016), Setting(32, 0.032), Setting(64, 0.002, "constant")),
}
