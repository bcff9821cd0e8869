"""Makes every call of aioxmpp's PubSubClient. Arguments: HOST:PORT PASSWORD SERVICE OWNER READER"""

import sys

import aioxmpp
import aioxmpp.pubsub.xso as pubsub_xso
from aioxmpp import JID

from support import Calls, equal, run
from support_aioxmpp import client, form, refusal, signalled

address, password = sys.argv[1:3]
service, owner_jid, reader_jid = map(JID.fromstr, sys.argv[3:])
NODE = "aioxmpp"


@pubsub_xso.as_payload_class
class Sky(aioxmpp.xso.XSO):
    TAG = ("urn:example:sky", "sky")
    text = aioxmpp.xso.Text()

    def __init__(self, text=""):
        self.text = text


def entries(result):
    return [(i.id_, i.registered_payload.text) for i in result.payload.items]


def value(data, name):
    return [v for f in data.fields if f.var == "pubsub#" + name for v in f.values]


async def use(own, read):
    published, retracted, deleted = map(signalled, (read.on_item_published, read.on_item_retracted, read.on_node_deleted))
    equal({pubsub_xso.Feature.PUBLISH, pubsub_xso.Feature.PUBLISH_OPTIONS} - await own.get_features(service), set())
    await own.delete(service, await own.create(service))
    equal(await own.create(service, NODE), NODE)

    # The whole form goes back, as a client's dialogue sends it.
    config = pubsub_xso.NodeConfigForm.from_xso(await own.get_node_config(service, NODE))
    config.title.value, config.notify_config.value, config.contact.value = "Weather", True, [owner_jid]
    await own.set_node_config(service, config.render_reply(), NODE)
    config = pubsub_xso.NodeConfigForm.from_xso(await own.get_node_config(service, NODE))
    equal((config.title.value, list(config.contact.value)), ("Weather", [owner_jid]))
    equal(dict(await read.get_nodes(service))[NODE], "Weather")

    result = await read.subscribe(service, NODE, config=form("subscribe_options", deliver="0"))
    equal((result.payload.jid, result.payload.subscription), (reader_jid, "subscribed"))
    equal(value(await read.get_subscription_config(service, NODE), "deliver"), ["0"])
    await read.set_subscription_config(service, form("subscribe_options", deliver="1"), NODE)
    for node in (None, NODE):
        equal(value(await read.get_default_config(service, node), "deliver"), ["1"])
        listed = (await read.get_subscriptions(service, node)).subscriptions
        equal([s.subscription for s in listed if s.node == NODE], ["subscribed"])
    await own.set_node_config(service, form("node_config", description="Its event must parse."), NODE)

    sent = []
    for id_ in ("mon", "tue", None):
        text = f"\"{id_}\" <'&'>"
        sent.append((await own.publish(service, NODE, Sky(text), id_=id_, publish_options=form("publish-options", access_model="open")), text))
        _, node, item, _ = await published()
        equal((node, item.id_, item.registered_payload.text), (NODE, *sent[-1]))
    unmet = own.publish(service, NODE, Sky(), publish_options=form("publish-options", access_model="whitelist"))
    equal((await refusal(unmet))[0], "conflict")
    equal(entries(await read.get_items(service, NODE)), sent)
    equal(entries(await read.get_items(service, NODE, max_items=2)), sent[1:])
    equal(entries(await read.get_items_by_id(service, NODE, ["tue"])), sent[1:2])
    equal([name for _, name in await read.get_nodes(service, NODE)], [id_ for id_, _ in sent])

    await own.retract(service, NODE, "mon", notify=True)
    equal((await retracted())[1:3], (NODE, "mon"))
    await own.purge(service, NODE)
    equal(entries(await read.get_items(service, NODE)), [])

    equal(await refusal(own.notify(service, NODE)), ("bad-request", "ItemRequired"))
    await own.set_node_config(service, form("node_config", persist_items="0", deliver_payloads="0"), NODE)
    await own.notify(service, NODE)

    await own.change_node_affiliations(service, NODE, [(reader_jid, "publish-only"), (JID.fromstr("sun☀@example.org"), "outcast")])
    listed = (await own.get_node_affiliations(service, NODE)).payload.affiliations
    equal({(a.jid.localpart, a.affiliation) for a in listed}, {(owner_jid.localpart, "owner"), (reader_jid.localpart, "publish-only"), ("sun☀", "outcast")})
    await own.change_node_affiliations(service, NODE, [(reader_jid, "none")])
    await own.change_node_subscriptions(service, NODE, [(reader_jid, "subscribed")])
    listed = (await own.get_node_subscriptions(service, NODE)).payload.subscriptions
    equal([(s.jid, s.subscription) for s in listed], [(reader_jid, "subscribed")])
    await read.unsubscribe(service, NODE)
    equal(await refusal(read.unsubscribe(service, NODE)), ("unexpected-request", "NotSubscribed"))

    await read.subscribe(service, NODE)
    await own.delete(service, NODE, redirect_uri="xmpp:example.org?;node=moved")
    _, node, named = await deleted()
    equal((node, named["redirect_uri"]), (NODE, "xmpp:example.org?;node=moved"))


async def main():
    owner, reader = (client(address, f"{jid}/aioxmpp", password) for jid in (owner_jid, reader_jid))
    calls = Calls(aioxmpp.PubSubClient, but=("filter_inbound_message",))
    own, read = (calls.of(c.summon(aioxmpp.PubSubClient)) for c in (owner, reader))
    async with owner.connected(), reader.connected():
        await use(own, read)
    calls.require_all()


run(main)
