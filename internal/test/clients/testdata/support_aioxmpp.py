"""An aioxmpp client for a server without TLS."""

import asyncio

import aioxmpp
import aioxmpp.connector
import aioxmpp.security_layer
import aiosasl


class Plain(aioxmpp.security_layer.SASLProvider):
    """The library's own provider sends no password without TLS."""

    def __init__(self, password):
        self.password = password

    async def execute(self, client_jid, features, xmlstream, tls_transport):
        async def credentials():
            return client_jid.localpart, self.password

        return await self._execute(aioxmpp.sasl.SASLXMPPInterface(xmlstream), aiosasl.PLAIN(credentials), "PLAIN")


def client(address, jid, password):
    host, port = address.split(":")
    security = aioxmpp.make_security_layer(None)._replace(tls_required=False, sasl_providers=[Plain(password)])
    peer = (host, int(port), aioxmpp.connector.STARTTLSConnector())
    return aioxmpp.PresenceManagedClient(aioxmpp.JID.fromstr(jid), security, override_peer=[peer], max_initial_attempts=1)


async def no_other_peers(*_, **__):
    return []


aioxmpp.node.discover_connectors = no_other_peers  # It would ask DNS, and try what it finds.


def signalled(signal):
    """Returns a function that waits for the signal's next arguments."""
    queue = asyncio.Queue()
    signal.connect(lambda *args, **named: queue.put_nowait((*args, named)))
    return lambda: asyncio.wait_for(queue.get(), 20)


def form(form_type, **values):
    field = aioxmpp.forms.Field
    data = aioxmpp.forms.Data(aioxmpp.forms.DataType.SUBMIT)
    data.fields.append(field(var="FORM_TYPE", type_=aioxmpp.forms.FieldType.HIDDEN, values=["http://jabber.org/protocol/pubsub#" + form_type]))
    data.fields.extend(field(var="pubsub#" + name, values=[value]) for name, value in values.items())
    return data


async def refusal(request):
    try:
        await request
    except aioxmpp.errors.XMPPError as e:
        return e.condition.value[1], type(e.application_defined_condition).__name__
