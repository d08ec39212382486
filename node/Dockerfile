# The `apportion` command, for nodes, the orchestrator and the views. Build it from the root:
#   docker build -f node/Dockerfile -t apportion .
ARG BASE=debian:trixie-slim

FROM $BASE AS python
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates python3 tini \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/apportion apportion \
 && install -d -o apportion -g apportion /var/lib/apportion

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
ENV PIP_CONSTRAINT=/src/constraints.txt PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src

# The dependencies come before the source, so that a change to the source does not fetch them again.
# EXTRAS names optional ones, with commas between: --build-arg EXTRAS=ui
ARG EXTRAS=
COPY pyproject.toml constraints.txt ./
RUN python3 -c 'import sys, tomllib; \
      project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
      extras = [project["optional-dependencies"][name] for name in sys.argv[1].split(",") if name]; \
      print(*sum(extras, project["dependencies"]), sep="\n")' "$EXTRAS" >requirements.txt \
 && python3 -m venv /opt/tools \
 && python3 -m venv --without-pip /opt/apportion \
 && /opt/tools/bin/pip install --no-compile hatchling \
 && /opt/tools/bin/pip --python /opt/apportion/bin/python install -r requirements.txt

COPY . .
RUN /opt/tools/bin/hatchling build --target wheel \
 && /opt/tools/bin/pip --python /opt/apportion/bin/python install --no-deps dist/*.whl

FROM python
COPY --from=build /opt/apportion /opt/apportion
COPY --chown=apportion examples /examples
ENV PATH=/opt/apportion/bin:$PATH APPORTION_STATE=/var/lib/apportion
USER 10001:10001
WORKDIR /var/lib/apportion
# Process 1 ignores a signal that it does not handle yet, such as a SIGTERM while Python starts.
ENTRYPOINT ["tini", "--", "apportion"]
CMD ["--help"]
