import json
import subprocess
import sys

# Each load starts without any module of `agents`, as in a fresh process, but pays for importing torch only once.
LOAD = """
import json, pickle, sys, warnings
import stable_baselines3

def forget_agents():
    for name in [name for name in sys.modules if name.partition(".")[0] == "agents"]:
        del sys.modules[name]

warnings.filterwarnings("error", "Could not deserialize")
zips, names = json.loads(sys.argv[1])
classes = []
for algo, path in zips:
    forget_agents()
    model = getattr(stable_baselines3, algo).load(path, device="cpu")
    assert model.predict(model.observation_space.sample())[0] in model.action_space
    classes.append(type(model.policy).__name__)
for module, name in names:
    forget_agents()
    classes.append(pickle.loads(f"cagents.{module}\\n{name}\\n.".encode()).__name__)
print(json.dumps(classes))
"""
RELEASED_NAMES = [
    ("heads", "WithNewest"),
    ("heads_ppo", "SetPolicy"),
    ("heads_ppo", "SpacingPolicy"),
    ("heads_box", "BoxSACPolicy"),
    ("heads_sac", "SpacingSACPolicy"),
    ("buffers", "CenteringBuffer"),
    ("learner", "CenteringBuffer"),
]


def test_the_library_alone_loads_released_zips_and_finds_every_class_that_one_can_name(data):
    folders = [("PPO", "format-2/ppo"), ("SAC", "format-2/sac"), ("SAC", "format-1/with-model")]
    folders += [("PPO", "format-3/ppo"), ("SAC", "format-3/sac")]
    zips = [(algo, str(data / folder / "model.zip")) for algo, folder in folders]
    classes = json.loads(subprocess.check_output([sys.executable, "-c", LOAD, json.dumps([zips, RELEASED_NAMES])]))
    of_zips = ["SetPolicy", "SpacingSACPolicy", "SACPolicy", "SetPolicy", "BoxSACPolicy"]
    assert classes == [*of_zips, *(name for _, name in RELEASED_NAMES)]
