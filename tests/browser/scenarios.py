"""What a person does in Chromium. The Rust tests start the servers. Usage: scenarios.py SCENARIO GATEWAY PROVIDER"""

import shutil
import sys
import time

from playwright.sync_api import expect, sync_playwright

scenario, gateway, provider = sys.argv[1:]
PATIENCE = 90_000
# No name resolves, so the browser reaches nothing but loopback.
FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 127.0.0.2", "--no-proxy-server"]


def log_in(page, path):
    page.goto(gateway + path)
    finish_login(page)


def finish_login(page):
    page.fill("#login input", "alice")
    page.click("#login button[value=yes]")
    page.click("#consent button[value=yes]")
    page.wait_for_url(lambda url: url.startswith(gateway) and "/.tollgate/" not in url)


def log_out(page):
    page.goto(gateway + "/.tollgate/logout")
    expect(page.locator("main")).to_contain_text("alice")
    page.get_by_role("button", name="Sign out").click()
    page.get_by_role("button", name="Log out").click()
    expect(page.locator("h1")).to_have_text("Signed out")


def fetch(page):
    return page.evaluate("fetch('/data').then(reply => reply.status)")


def count(context, name):
    return context.request.get(provider + "/control").json()["counts"].get(name, 0)


def two_tabs(context):
    context.request.post(provider + "/control?access_ttl=2")
    first, second = context.new_page(), context.new_page()
    # Both logins are begun before either is finished.
    first.goto(gateway + "/one?a=%2F&b=c+d")
    log_in(second, "/two")
    first.fill("#login input", "alice")
    first.click("#login button[value=yes]")
    if first.url.startswith(provider) and first.locator("#consent").count():
        first.click("#consent button[value=yes]")
    expect(first).to_have_url(gateway + "/one?a=%2F&b=c+d")
    expect(second).to_have_url(gateway + "/two")
    assert first.evaluate("document.cookie") == ""

    while count(context, "refresh_token") < 2:
        assert [fetch(first), fetch(second)] == [200, 200]
        time.sleep(0.2)
    assert count(context, "refresh_token refused") == 0

    log_out(second)
    assert fetch(first) == 401
    assert [cookie["name"] for cookie in context.cookies(gateway)] == []


def logged_out_by_the_provider(context):
    page, other = context.new_page(), context.new_page()
    log_in(page, "/")
    assert fetch(page) == 200
    other.goto(provider + "/session/end")
    other.get_by_role("button", name="Log out").click()
    expect(other.locator("p")).to_have_text("Logged out.")
    assert (count(context, "backchannel"), fetch(page)) == (1, 401)
    page.reload()
    expect(page.locator("#login")).to_be_visible()


def password_page(context):
    page = context.new_page()
    complaints = []
    page.on("console", lambda message: "Content Security Policy" in message.text and complaints.append(message.text))
    page.goto(gateway + "/notes#today")
    # By keyboard alone.
    expect(page.get_by_label("Username")).to_be_focused()
    page.keyboard.type("alice")
    page.keyboard.press("Tab")
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_have_text("The name or the password is wrong.")
    expect(page.get_by_label("Password")).to_be_focused()
    page.keyboard.type("correct horse\n")
    expect(page).to_have_url(gateway + "/notes#today")
    assert (fetch(page), complaints) == (200, [])


def jupyter(context):
    page = context.new_page()
    sockets = []
    page.on("websocket", lambda socket: "/api/kernels/" in socket.url and sockets.append(socket))
    log_in(page, "/lab/tree/sum.ipynb")
    expect(page.get_by_text("Python 3 (ipykernel) | Idle")).to_be_visible()
    page.locator(".jp-Cell .cm-content").click()
    page.keyboard.press("Shift+Enter")
    expect(page.locator(".jp-OutputArea-output")).to_have_text("42")
    kernels = [socket for socket in sockets if not socket.is_closed()]
    assert kernels

    log_out(context.new_page())
    for socket in kernels:
        if not socket.is_closed():
            socket.wait_for_event("close")


with sync_playwright() as playwright:
    context = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS).new_context()
    context.set_default_timeout(PATIENCE)
    expect.set_options(timeout=PATIENCE)
    globals()[scenario](context)
