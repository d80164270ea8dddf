from .cpu import instruction_set as instruction_set
