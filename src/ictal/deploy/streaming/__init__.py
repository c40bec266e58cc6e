"""The whole detector as one ONNX graph: a chunk and a state go in, a score and the next state come out.

Each rule here is the pipeline's own in a second form, without a loop or a shape that depends on the data.
The constants are shared, a seeded property test holds the two forms equal, and so does every export.
"""
