# turnstr behind Traefik. Try it as it is:  cd config && traefik --configFile traefik.yml
#
#   http://auth.localhost:8080  the gateway (its `public_url`), listening on 127.0.0.1:8700
#   http://wiki.localhost:8080  an app (one of its `origins`), listening on 127.0.0.1:3000
#
# The routes are in traefik-routes.yml. To go live, put your own host names there, and in both
# files take the lines marked TLS, in place of the line above them. docs/proxies.md has the rest.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    # Leave `forwardedHeaders` unset: Traefik then replaces a client's own X-Forwarded-*.
    address: 127.0.0.1:8080
    # TLS: address: :443
    # TLS: http: { tls: {} }

# Upstream keep-alive. Traefik lets go of an idle connection before the gateway does.
serversTransport:
  maxIdleConnsPerHost: 64
  forwardingTimeouts:
    idleConnTimeout: 60s

# Traefik loads this from plugins-local/ in its working folder, and fetches nothing. Without it, no app is served.
experimental:
  localPlugins:
    turnstr: { moduleName: turnstr }

providers:
  file:
    filename: traefik-routes.yml
