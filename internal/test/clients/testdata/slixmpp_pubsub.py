"""Makes every call of slixmpp's pubsub plugin. Arguments: HOST:PORT PASSWORD SERVICE OWNER READER"""

import asyncio
import sys
import xml.etree.ElementTree as ET

from slixmpp.exceptions import IqError
from slixmpp.plugins.xep_0004 import Form

from support import Calls, equal, run
from support_slixmpp import Client

address, password, service, owner_jid, reader_jid = sys.argv[1:]
NODE = "slixmpp"
EVENTS = ("publish", "retract", "purge", "delete", "config", "subscription")


def sky(text):
    return ET.fromstring(f"<sky xmlns='urn:example:sky'>\"{text}\" <b>today</b></sky>")


def entries(items):
    return [(i["id"], "".join(i["payload"].itertext())) for i in items]


def ids(result):
    return [i["id"] for i in result["pubsub"]["items"]]


async def refusal(request):
    try:
        await request
    except IqError as e:
        return e.condition, e.iq["error"]["pubsub"]["condition"]


async def main():
    owner = await Client(owner_jid + "/slixmpp", password).log_in(address)
    reader = await Client(reader_jid + "/slixmpp", password, [f"weather_{e}" for e in EVENTS]).log_in(address)
    # In slixmpp 1.8 get_item_ids never sends its request. With a node, get_nodes makes the same one.
    calls = Calls(type(owner["xep_0060"]), but=("plugin_init", "plugin_end", "get_item_ids"))
    own, read = calls.of(owner["xep_0060"]), calls.of(reader["xep_0060"])
    read.map_node_event(NODE, "weather")

    async def event(kind):
        return (await reader.event_named("weather_" + kind))["pubsub_event"]

    def form(form_type, **values):
        f = owner["xep_0004"].make_form("submit")
        f.add_field("FORM_TYPE", "hidden", value="http://jabber.org/protocol/pubsub#" + form_type)
        for name, value in values.items():
            f.add_field("pubsub#" + name, value=value)
        return f

    default = (await own.get_node_config(service))["pubsub_owner"]["default"]["form"]
    equal(default.get_values()["pubsub#access_model"], "open")
    instant = (await own.create_node(service, None))["pubsub"]["create"]["node"]
    await own.delete_node(service, instant)
    await own.create_node(service, NODE, config=form("node_config", title="Weather", notify_config="1"), ntype="leaf")
    nodes = (await read.get_nodes(service))["disco_items"]["items"]
    equal([name for _, node, name in nodes if node == NODE], ["Weather"])

    subscription = (await read.subscribe(service, NODE, options=form("subscribe_options", deliver="1")))["pubsub"]["subscription"]
    equal((subscription["jid"], subscription["subscription"]), (reader_jid, "subscribed"))
    for node in (None, NODE):
        listed = (await read.get_subscriptions(service, node))["pubsub"]["subscriptions"]
        equal([s["subscription"] for s in listed if s["node"] == NODE], ["subscribed"])
    default = (await read.get_subscription_options(service, NODE))["pubsub"]["default"]
    equal(Form(xml=default.xml[0]).get_values()["pubsub#deliver"], True)
    options = (await read.get_subscription_options(service, NODE, reader_jid))["pubsub"]["options"]["options"]
    options.reply()
    await read.set_subscription_options(service, NODE, reader_jid, options)

    # The whole form goes back, as a client's dialogue sends it.
    config = (await own.get_node_config(service, NODE))["pubsub_owner"]["configure"]["form"]
    config.set_values({"pubsub#title": "Sky"})
    config.reply()
    await own.set_node_config(service, NODE, config)
    equal((await event("config"))["configuration"]["form"].get_values()["pubsub#title"], "Sky")

    for day in ("mon", "tue", "wed"):
        await own.publish(service, NODE, id=day, payload=sky(day), options=form("publish-options", access_model="open"))
        equal(entries((await event("publish"))["items"]), [(day, f'"{day}" today')])
    made = (await own.publish(service, NODE, payload=sky("any")))["pubsub"]["publish"]["item"]["id"]
    equal(entries((await event("publish"))["items"]), [(made, '"any" today')])
    unmet = own.publish(service, NODE, payload=sky("no"), options=form("publish-options", access_model="whitelist"))
    equal((await refusal(unmet))[0], "conflict")

    everything = ["mon", "tue", "wed", made]
    equal(ids(await read.get_items(service, NODE)), everything)
    equal(ids(await read.get_items(service, NODE, max_items=2)), everything[2:])
    equal(ids(await read.get_items(service, NODE, item_ids=["mon", "wed"])), ["mon", "wed"])
    equal(entries((await read.get_item(service, NODE, "tue"))["pubsub"]["items"]), [("tue", '"tue" today')])
    equal([i["name"] for i in (await read.get_nodes(service, NODE))["disco_items"]], everything)
    pages = await reader["xep_0030"].get_items(service, NODE, iterator=True)
    pages.amount = 3
    equal([[i["name"] for i in page["disco_items"]] async for page in pages], [everything[:3], everything[3:]])

    await own.retract(service, NODE, "mon", notify=True)
    equal([r["id"] for r in (await event("retract"))["items"]], ["mon"])
    await own.purge(service, NODE)
    equal((await event("purge"))["purge"]["node"], NODE)
    equal(ids(await read.get_items(service, NODE)), [])

    await own.modify_affiliations(service, NODE, [(reader_jid, "publisher")])
    listed = (await own.get_node_affiliations(service, NODE))["pubsub_owner"]["affiliations"]
    equal({(a["jid"].bare, a["affiliation"]) for a in listed}, {(owner_jid, "owner"), (reader_jid, "publisher")})
    for node in (None, NODE):
        listed = (await read.get_affiliations(service, node))["pubsub"]["affiliations"]
        equal([a["affiliation"] for a in listed if a["node"] == NODE], ["publisher"])

    await read.unsubscribe(service, NODE)
    equal(await refusal(read.unsubscribe(service, NODE)), ("unexpected-request", "not-subscribed"))
    await own.modify_subscriptions(service, NODE, [(reader_jid, "subscribed")])
    equal((await event("subscription"))["subscription"]["subscription"], "subscribed")
    listed = (await own.get_node_subscriptions(service, NODE))["pubsub_owner"]["subscriptions"]
    equal([(s["jid"], s["subscription"]) for s in listed], [(reader_jid, "subscribed")])

    await own.delete_node(service, NODE)
    equal((await event("delete"))["delete"]["node"], NODE)
    equal((await refusal(read.get_items(service, NODE)))[0], "item-not-found")
    calls.require_all()
    await asyncio.gather(owner.disconnect(), reader.disconnect())


run(main)
