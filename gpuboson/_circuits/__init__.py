"""The checked settings of the circuits that `gpuboson.circuits` builds, and their matrices."""
