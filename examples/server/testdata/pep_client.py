"""Does personal eventing with slixmpp, and prints what happens. Usage: HOST:PORT PASSWORD"""

import asyncio
import sys

import slixmpp
from slixmpp.exceptions import IqError

HOST, PORT = sys.argv[1].split(":")
TUNE = "http://jabber.org/protocol/tune"
DIARY = "urn:example:diary"
ALICE = "alice@localhost"


class Entry(slixmpp.ElementBase):
    name, namespace = "entry", DIARY


class Client(slixmpp.ClientXMPP):
    """A client that accepts and returns presence subscriptions, as slixmpp does by default."""

    def __init__(self, jid):
        super().__init__(jid, sys.argv[2])
        for plugin in ("xep_0030", "xep_0060", "xep_0115", "xep_0128", "xep_0163", "xep_0118", "xep_0223"):
            self.register_plugin(plugin)
        self["feature_mechanisms"].unencrypted_plain = True
        self.events = asyncio.Queue()
        self.add_event_handler("pubsub_publish", self.events.put_nowait)

    async def log_in(self):
        started = asyncio.ensure_future(self.wait_until("session_start"))
        self.connect((HOST, int(PORT)), force_starttls=False, disable_starttls=True)
        await started
        for node in (TUNE, DIARY):
            await self["xep_0030"].add_feature(node + "+notify")
        # A form makes the server hash one, too.
        software = self["xep_0004"].make_form("result")
        software.add_field("FORM_TYPE", "hidden", value="urn:xmpp:dataforms:softwareinfo")
        software.add_field("software", value="test")
        await self["xep_0128"].set_extended_info(data=software)
        await self["xep_0115"].update_caps(broadcast=False)
        await self.get_roster()
        self.send_presence()
        return self

    async def show_event(self):
        message = await self.events.get()
        items = message["pubsub_event"]["items"]
        text = "".join(items["item"]["payload"].itertext())
        print(self.boundjid.user, "hears", text, "from", message["from"])


async def show_fetch(client, node):
    try:
        result = await client["xep_0060"].get_items(ALICE, node, max_items=1)
        print(client.boundjid.user, "reads", "".join(result["pubsub"]["items"]["item"]["payload"].itertext()))
    except IqError as e:
        print(client.boundjid.user, "is refused:", e.condition)


async def main():
    alice = await Client(ALICE + "/desk").log_in()
    info = (await alice["xep_0030"].get_info(ALICE, local=False, cached=False))["disco_info"]
    print("account is", *sorted(f"{i[0]}/{i[1]}" for i in info["identities"]))
    await alice["xep_0118"].publish_tune(title="first")
    await alice.show_event()

    bob = await Client("bob@localhost/desk").log_in()
    await show_fetch(bob, TUNE)
    bob.send_presence_subscription(ALICE)
    await bob.show_event()
    await show_fetch(bob, TUNE)

    entry = Entry()
    entry.xml.text = "private"
    await alice["xep_0223"].store(entry, node=DIARY, id="today")
    await alice.show_event()
    await show_fetch(bob, DIARY)

    await alice["xep_0118"].publish_tune(title="second")
    await alice.show_event()
    await bob.show_event()

    await bob.disconnect()
    bob = await Client("bob@localhost/desk").log_in()
    await bob.show_event()
    await show_fetch(bob, TUNE)
    print("unread events:", alice.events.qsize() + bob.events.qsize())
    await bob.disconnect()
    await alice.disconnect()


asyncio.run(asyncio.wait_for(main(), 20))
