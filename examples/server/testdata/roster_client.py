"""Uses slixmpp's roster versioning, and prints what happens. Usage: HOST:PORT PASSWORD"""

import asyncio
import sys

import slixmpp

HOST, PORT = sys.argv[1].split(":")
ROSTER = "{jabber:iq:roster}"


class Client(slixmpp.ClientXMPP):
    """A client that notes each roster stanza as it arrives."""

    def __init__(self, resource):
        super().__init__("alice@localhost/" + resource, sys.argv[2])
        self.register_plugin("xep_0199")
        self["feature_mechanisms"].unencrypted_plain = True
        self.heard = []
        self.add_filter("in", self.note)

    def note(self, stanza):
        query = stanza.xml.find(ROSTER + "query")
        if query is not None:
            kind = "push" if stanza["type"] == "set" else "roster"
            self.heard.append(f"{kind} of {len(query.findall(ROSTER + 'item'))}")
        return stanza

    async def log_in(self):
        started = asyncio.ensure_future(self.wait_until("session_start"))
        self.connect((HOST, int(PORT)), force_starttls=False, disable_starttls=True)
        await started

    async def visit(self, label):
        """Logs in, brings the cached roster up to date and logs out."""
        self.heard, before = [], self.client_roster.version
        await self.log_in()
        await self.get_roster()
        await self["xep_0199"].send_ping("localhost")  # answered after any pushes
        moved = "new" if self.client_roster.version != before else "same"
        print(f"{label}: heard {self.heard}, {moved} version, {len(self.contacts())} contacts")
        await self.disconnect()

    def contacts(self):
        return {jid: self.client_roster[jid]["name"] for jid in self.client_roster if jid != "alice@localhost"}


async def main():
    desk, phone = Client("desk"), Client("phone")
    await desk.log_in()
    print("offered:", "rosterver" in desk.features)
    for i in range(30):
        await desk.update_roster(f"c{i}@example.net", name=f"Contact {i}", groups=["Work"])

    await phone.visit("first")
    await phone.visit("unchanged")
    await desk.update_roster("c1@example.net", name="Draft")
    await desk.update_roster("c1@example.net", name="Final")
    await desk.update_roster("c2@example.net", subscription="remove")
    await phone.visit("two changed")
    print("c1 is", phone.contacts()["c1@example.net"])
    await phone.visit("unchanged")
    phone.client_roster.version = "from-another-server"
    await phone.visit("unknown version")
    await desk.disconnect()


asyncio.run(asyncio.wait_for(main(), 30))
