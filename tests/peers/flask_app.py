"""An app with Flask-JWT-Extended's defaults and cookies (`serve`). Its secret is in the file `secret`."""

from pathlib import Path

from flask import Flask, request
from flask_jwt_extended import (
    JWTManager,
    create_access_token,
    create_refresh_token,
    get_jwt_identity,
    jwt_required,
)
from werkzeug.serving import make_server

app = Flask(__name__)
app.config["JWT_SECRET_KEY"] = Path("secret").read_text()
app.config["JWT_TOKEN_LOCATION"] = ["headers", "cookies"]
JWTManager(app)


@app.post("/login")
def login():
    return {"access_token": create_access_token("42"), "refresh_token": create_refresh_token("42")}


@app.post("/refresh")
@jwt_required(refresh=True)
def refresh():
    return {"access_token": create_access_token(get_jwt_identity())}


@app.get("/me")
@jwt_required()
def me():
    return {"identity": get_jwt_identity(), "told": request.headers["X-User-Id"]}


if __name__ == "__main__":
    server = make_server("127.0.0.1", 0, app)
    print(server.server_port, flush=True)
    server.serve_forever()
