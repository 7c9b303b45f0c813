"""The rest of the answer: importance factors, modes, the curve's band, and levels, against exact values.

python scripts/benchmarks/answers.py [importance] [modes] [curves] [levels] [cost] [--seeds N]
"""
