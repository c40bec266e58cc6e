# A detector for SzCORE: reads /data/$INPUT and writes /output/$OUTPUT, offline, as a user with no home folder.
# To submit your own model, put it at checkpoints/starter.onnx before building.
FROM python:3.11-slim

COPY pyproject.toml requirements-detect.txt README.md LICENSE /ictal/
COPY src /ictal/src
COPY configs /ictal/configs
COPY checkpoints /ictal/checkpoints
RUN pip install --no-cache-dir --requirement /ictal/requirements-detect.txt \
    && pip install --no-cache-dir --no-deps /ictal \
    && useradd --no-create-home --uid 10001 detector

USER detector
VOLUME ["/data", "/output"]
CMD ["sh", "-c", "ictal detect \"/data/$INPUT\" --out \"/output/$OUTPUT\" --each-alone --overwrite"]
