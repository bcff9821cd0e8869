"""Uses a pubsub service with slixmpp, and prints what it sees.

Arguments: host:port, JID, password, service.
"""

import asyncio
import sys
import xml.etree.ElementTree as ET

import slixmpp

address, jid, password, service = sys.argv[1:]


def describe(item):
    payload = item["payload"]
    return f"{item['id']} {payload.tag} {''.join(payload.itertext())}"


async def main():
    xmpp = slixmpp.ClientXMPP(jid, password)
    for plugin in ("xep_0004", "xep_0030", "xep_0060"):
        xmpp.register_plugin(plugin)
    xmpp["feature_mechanisms"].unencrypted_plain = True
    pubsub = xmpp["xep_0060"]
    events = asyncio.Queue()
    for name in ("pubsub_publish", "pubsub_retract"):
        xmpp.add_event_handler(name, lambda m: events.put_nowait(m["pubsub_event"]["items"]))

    host, port = address.split(":")
    xmpp.connect((host, int(port)), force_starttls=False, disable_starttls=True)
    await xmpp.wait_until("session_start")
    xmpp.send_presence()

    info = await xmpp["xep_0030"].get_info(service)
    print("identity", *sorted(f"{i[0]}/{i[1]}" for i in info["disco_info"]["identities"]))

    config = xmpp["xep_0004"].make_form("submit")
    config.add_field(var="pubsub#title", value="Weather")
    await pubsub.create_node(service, "weather", config=config)
    reply = await pubsub.get_node_config(service, "weather")
    print("title", reply["pubsub_owner"]["configure"]["form"].get_values()["pubsub#title"])

    reply = await pubsub.subscribe(service, "weather")
    print("subscription", reply["pubsub"]["subscription"]["subscription"])

    for day, sky in (("mon", "rain"), ("tue", "sun")):
        payload = ET.fromstring(f"<sky xmlns='urn:test'>some <b>{sky}</b> today</sky>")
        await pubsub.publish(service, "weather", id=day, payload=payload)
        print("event", *map(describe, await events.get()))

    reply = await pubsub.get_items(service, "weather")
    for item in reply["pubsub"]["items"]:
        print("item", describe(item))

    await pubsub.retract(service, "weather", "mon", notify=True)
    print("retracted", *(r["id"] for r in await events.get()))

    try:
        await pubsub.get_items(service, "missing")
    except slixmpp.exceptions.IqError as e:
        print("error", e.condition)
    await xmpp.disconnect()


asyncio.run(asyncio.wait_for(main(), 60))
