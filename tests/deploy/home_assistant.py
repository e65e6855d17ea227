"""Run by a Python that has Home Assistant: starts its MQTT integration on a local broker, and prints its states."""

import asyncio
import json
import os
import sys
from pathlib import Path

sys.path.pop(0)  # this folder has a module named mqtt

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component


async def main(folder, port):
    Path(folder).mkdir()
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    loader.async_setup(hass)
    hass.config.skip_pip = True
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(
        {"http", "file_upload", "websocket_api"}
    )  # they would open a port, and are not needed
    await async_setup_component(hass, "homeassistant", {})
    await hass.async_start()
    settings = {"domain": "mqtt", "title": "test", "data": {"broker": "127.0.0.1", "port": int(port)}, "options": {}}
    entry = config_entries.ConfigEntry(
        **settings, version=1, minor_version=1, source="user", unique_id=None, discovery_keys={}
    )
    await hass.config_entries.async_add(entry)
    for _ in range(600):
        states = {state.entity_id: state.state for state in hass.states.async_all()}
        if (
            len(states) == 14
            and states.get("sensor.new_status") not in (None, "unavailable")
            and "on" in states.values()
        ):
            break
        await asyncio.sleep(0.1)
    await asyncio.sleep(1)
    print(json.dumps({state.entity_id: state.state for state in hass.states.async_all()}), flush=True)
    os._exit(0)


asyncio.run(main(*sys.argv[1:]))
