"""Keeps an account's usual nodes with aioxmpp. Arguments: HOST:PORT PASSWORD ACCOUNT CONTACT"""

import sys

import aioxmpp
import aioxmpp.avatar
import aioxmpp.bookmarks
import aioxmpp.pep
import aioxmpp.pubsub.xso as pubsub_xso
from aioxmpp import JID

from support import equal, run
from support_aioxmpp import client, refusal, signalled

address, password = sys.argv[1:3]
account, contact = map(JID.fromstr, sys.argv[3:])
NICK, BOOKMARKS, DEVICES = "http://jabber.org/protocol/nick", "storage:bookmarks", "urn:xmpp:omemo:2:devices"


@pubsub_xso.as_payload_class
class Nick(aioxmpp.xso.XSO):
    TAG = (NICK, "nick")
    text = aioxmpp.xso.Text()

    def __init__(self, text=""):
        self.text = text


class Device(aioxmpp.xso.XSO):
    TAG = ("urn:xmpp:omemo:2", "device")
    id_ = aioxmpp.xso.Attr("id")

    def __init__(self, id_=""):
        self.id_ = id_


@pubsub_xso.as_payload_class
class Devices(aioxmpp.xso.XSO):
    TAG = ("urn:xmpp:omemo:2", "devices")
    devices = aioxmpp.xso.ChildList([Device])


# The library keeps its own bookmarks in private storage, which is not pubsub.
pubsub_xso.as_payload_class(aioxmpp.bookmarks.Storage)


class User:
    def __init__(self, jid):
        self.client = c = client(address, f"{jid}/aioxmpp", password)
        self.pep, self.pubsub = c.summon(aioxmpp.pep.PEPClient), c.summon(aioxmpp.PubSubClient)
        self.avatars, self.roster = c.summon(aioxmpp.AvatarService), c.summon(aioxmpp.RosterClient)
        c.summon(aioxmpp.EntityCapsService)
        self.avatars.advertise_vcard = False
        self.claims = {node: self.pep.claim_pep_node(node, notify=True) for node in (NICK, BOOKMARKS, DEVICES)}
        self.any_event = signalled(self.pubsub.on_item_published)
        self.events = {node: signalled(claim.on_item_publish) for node, claim in self.claims.items()}

    async def hears(self, node):
        return (await self.events[node]())[2].registered_payload

    async def hears_devices(self):
        """A claim passes over a payload whose namespace is not its node's name."""
        while (event := await self.any_event())[1] != DEVICES:
            pass
        return event[2].registered_payload

    async def reads(self, node):
        return [i.registered_payload for i in (await self.pubsub.get_items(account, node)).payload.items]


async def use(me, friend):
    equal(await me.pep.available(), True)
    await me.pep.publish(NICK, Nick("First"))
    equal((await me.hears(NICK)).text, "First")
    equal(await refusal(friend.reads(NICK)), ("not-authorized", "PresenceSubscriptionRequired"))

    for device in ("1", "2"):
        devices = Devices()
        devices.devices.append(Device(device))
        await me.pep.publish(DEVICES, devices, access_model="open")
        equal([[d.id_ for d in i.devices] for i in await friend.reads(DEVICES)], [[device]])

    for asker, asked in ((friend, me), (me, friend)):
        requested = signalled(asked.roster.on_subscribe)
        asker.roster.subscribe(asked.client.local_jid.bare())
        await requested()
        asked.roster.approve(asker.client.local_jid.bare())
    equal((await friend.hears(NICK)).text, "First")
    equal([d.id_ for d in (await friend.hears_devices()).devices], ["2"])
    await me.pep.publish(NICK, Nick("Second"))
    equal([n.text for n in await friend.reads(NICK)], ["Second"])

    for image in (b"old image", b"new image"):
        changed = signalled(friend.avatars.on_metadata_changed)
        avatar = aioxmpp.avatar.AvatarSet()
        avatar.add_avatar_image("image/png", image_bytes=image)
        await me.avatars.publish_avatar_set(avatar)
        equal([await d.get_image_bytes() for d in (await changed())[1]], [image])
        equal([d.id_ for d in await friend.avatars.get_avatar_metadata(account, require_fresh=True)], [avatar.png_id])
    changed = signalled(friend.avatars.on_metadata_changed)
    await me.avatars.disable_avatar()
    equal((await changed())[1], [])
    await friend.avatars.subscribe(account)

    storage = aioxmpp.bookmarks.Storage()
    storage.bookmarks.append(aioxmpp.bookmarks.Conference("Room", JID.fromstr("room@rooms.example.org")))
    await me.pep.publish(BOOKMARKS, storage, id_="current", access_model="whitelist")
    equal(list((await me.hears(BOOKMARKS)).bookmarks), list(storage.bookmarks))
    equal([list(s.bookmarks) for s in await me.reads(BOOKMARKS)], [list(storage.bookmarks)])
    equal(await refusal(friend.reads(BOOKMARKS)), ("not-allowed", "ClosedNode"))


async def main():
    me, friend = User(account), User(contact)
    async with me.client.connected(), friend.client.connected():
        await use(me, friend)


run(main)
