"""The paper's evaluation, reproduced: `make paper`."""
