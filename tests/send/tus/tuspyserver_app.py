"""tuspyserver is a library, so this runs it: HOST PORT FOLDER."""

import sys

import uvicorn
from fastapi import FastAPI
from tuspyserver import create_tus_router

host, port, folder = sys.argv[1:]
app = FastAPI(telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False})
app.include_router(create_tus_router(files_dir=folder))
uvicorn.run(app, host=host, port=int(port), access_log=False)
