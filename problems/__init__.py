"""The built-in problems. Each file uses only the public interface and is an example to copy."""

_CLASSES = {
    "akanni": "Akanni",
    "akanni_bounded": "AkanniBounded",
    "asmamaw": "Asmamaw",
    "omede": "Omede",
    "otoo": "Otoo",
    "yusuf": "Yusuf",
    "hager_hou_rao": "HagerHouRao",
    "hanging_chain": "HangingChain",
    "linear_pendulum": "LinearPendulum",
    "robot_arm": "RobotArm",
    "f8_aircraft": "F8Aircraft",
    "catalyst_mixing": "CatalystMixing",
    "goddard_cops": "GoddardCops",
    "fuller": "Fuller",
    "bryson_denham": "BrysonDenham",
    "rayleigh_mixed": "RayleighMixed",
    "hypersensitive": "Hypersensitive",
    "lotka_fishing": "LotkaFishing",
    "two_strain_tb": "TwoStrainTB",
    "sir_lockdown_budget": "SIRLockdownBudget",
    "sir_infection_cap": "SIRInfectionCap",
    "seir_vaccination": "SEIRVaccination",
    "age_seir": "AgeSEIR",
}

CATALOGUE = {name: f"{__name__}.{name}:{cls}" for name, cls in _CLASSES.items()}
