"""Keeps an account's usual nodes with slixmpp. Arguments: HOST:PORT PASSWORD ACCOUNT CONTACT"""

import asyncio
import sys
import xml.etree.ElementTree as ET

from slixmpp.exceptions import IqError
from slixmpp.plugins.xep_0048 import Bookmarks

from support import equal, run
from support_slixmpp import Client

address, password, account, contact = sys.argv[1:]
DEVICES = "eu.siacs.conversations.axolotl.devicelist"


async def log_in(jid):
    events = ("avatar_metadata_publish", "user_nick_publish", "bookmarks_publish", "devices_publish")
    c = Client(jid, password, events, ("xep_0115", "xep_0084", "xep_0172", "xep_0048"))
    c["xep_0060"].map_node_event(DEVICES, "devices")
    c.add_event_handler("session_bind", lambda _: c["xep_0163"].add_interest(DEVICES))
    return await c.log_in(address)


async def heard(client, name):
    return (await client.event_named(name + "_publish"))["pubsub_event"]["items"]["item"]


async def main():
    me, friend = await log_in(account + "/desk"), await log_in(contact + "/desk")
    await me["xep_0172"].publish_nick("First")
    friend.send_presence_subscription(account)
    equal((await heard(friend, "user_nick"))["nick"]["nick"], "First")
    await me["xep_0172"].publish_nick("Second")
    while (nick := (await heard(friend, "user_nick"))["nick"]["nick"]) == "First":
        pass  # Each side's approval may bring the last item.
    equal(nick, "Second")

    for image in (b"old image", b"new image"):
        digest = me["xep_0084"].generate_id(image)
        await me["xep_0084"].publish_avatar(image)
        await me["xep_0084"].publish_avatar_metadata({"id": digest, "type": "image/png", "bytes": str(len(image))})
        equal([i["id"] for i in (await heard(friend, "avatar_metadata"))["avatar_metadata"]["items"]], [digest])
        equal((await friend["xep_0084"].retrieve_avatar(account, digest))["pubsub"]["items"]["item"]["avatar_data"]["value"], image)
    equal([i["id"] for i in (await friend["xep_0060"].get_items(account, "urn:xmpp:avatar:metadata"))["pubsub"]["items"]], [digest])
    await me["xep_0084"].stop()
    equal((await heard(friend, "avatar_metadata"))["avatar_metadata"]["items"], [])

    for room in ("old@rooms.example.org", "new@rooms.example.org"):
        bookmarks = Bookmarks()
        bookmarks.add_conference(room, "me")
        await me["xep_0048"].set_bookmarks(bookmarks, method="xep_0223")
        equal([c["jid"] for c in (await heard(me, "bookmarks"))["bookmarks"]["conferences"]], [room])
        stored = (await me["xep_0048"].get_bookmarks(method="xep_0223"))["pubsub"]["items"]["item"]
        equal([c["jid"] for c in stored["bookmarks"]["conferences"]], [room])
    try:
        await friend["xep_0060"].get_items(account, "storage:bookmarks")
        raise AssertionError("a contact read the bookmarks")
    except IqError as e:
        equal(e.condition, "not-allowed")

    public = me["xep_0004"].make_form("submit")
    public.add_field("FORM_TYPE", "hidden", value="http://jabber.org/protocol/pubsub#publish-options")
    public.add_field("pubsub#access_model", value="open")
    for device in ("1", "2"):
        devices = ET.fromstring(f"<list xmlns='eu.siacs.conversations.axolotl'><device id='{device}'/></list>")
        await me["xep_0060"].publish(None, DEVICES, payload=devices, options=public)
        equal((await heard(friend, "devices"))["payload"][0].get("id"), device)
    stranger = await log_in("stranger@localhost/slixmpp")
    equal([i["payload"][0].get("id") for i in (await stranger["xep_0060"].get_items(account, DEVICES))["pubsub"]["items"]], ["2"])

    phone = await log_in(contact + "/phone")
    equal((await heard(phone, "user_nick"))["nick"]["nick"], "Second")
    equal((await heard(phone, "devices"))["payload"][0].get("id"), "2")
    equal(friend.queues["bookmarks_publish"].qsize(), 0)
    await asyncio.gather(*(c.disconnect() for c in (me, friend, stranger, phone)))


run(main)
