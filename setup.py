"""Find the packages. pyproject.toml cannot, since `models/` is installed inside `bayes_ssm`."""

from setuptools import find_packages, setup

engine = find_packages(include=["bayes_ssm", "bayes_ssm.*"])
zoo = find_packages(include=["models", "models.*"])
setup(packages=[*engine, *(f"bayes_ssm.{name}" for name in zoo)])
