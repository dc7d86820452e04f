//! The scenarios in `tests/browser/scenarios.py`, in headless Chromium, with the provider on another site.

use std::process::Command;

use super::*;

#[track_caller]
fn play(scenario: &str, gateway: &Gateway, provider: Option<&Provider>) {
    let mut command = Command::new(tool("browser/bin/python"));
    command.arg(repository("tests/browser/scenarios.py")).arg(scenario).arg(format!("http://{}", gateway.address));
    let output = command.arg(provider.map(|it| format!("http://{}", it.address)).unwrap_or_default()).output().unwrap();
    assert!(output.status.success(), "{}\n{}", String::from_utf8_lossy(&output.stderr), gateway.process.stderr());
}

#[test]
#[ignore = "needs oidc-provider and Chromium"]
fn a_person_logs_in_works_in_two_tabs_passes_a_refresh_and_logs_out() {
    let sso = Sso::start("");
    play("two_tabs", &sso.gateway, Some(&sso.provider));
}

#[test]
#[ignore = "needs oidc-provider and Chromium"]
fn the_provider_logs_a_person_out() {
    let sso = Sso::start("");
    play("logged_out_by_the_provider", &sso.gateway, Some(&sso.provider));
}

#[test]
#[ignore = "needs Chromium"]
fn the_password_page_works_by_keyboard() {
    play("password_page", &form::start(""), None);
}

#[test]
#[ignore = "needs oidc-provider, Chromium and JupyterLab"]
fn a_cell_runs_in_jupyterlab_and_logout_closes_its_websocket() {
    let cell = json!({"cell_type": "code", "source": "6 * 7", "metadata": {}, "outputs": [], "execution_count": null});
    let metadata = json!({"kernelspec": {"name": "python3", "display_name": "Python 3"}});
    let notebook = json!({"nbformat": 4, "nbformat_minor": 4, "metadata": metadata, "cells": [cell]});
    let (home, port) = (Site::new("").file("sum.ipynb", notebook.to_string()), free_port());
    let mut command = Command::new(tool("browser/bin/python"));
    command.args(["-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", &format!("--port={port}")]);
    // The gateway does the login. Nothing is fetched from the internet.
    command.args(["--IdentityProvider.token=", "--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]);
    command.arg("--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate");
    let _jupyter = Process::spawn(command.current_dir(home.path("")).env("HOME", home.path("")));
    let sso = Sso::start(&format!("upstreams: {{app: 'http://127.0.0.1:{port}'}}"));
    wait_for_port(port);
    play("jupyter", &sso.gateway, Some(&sso.provider));
}
