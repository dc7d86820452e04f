# The gateway in front of the notes app. `run` sets these variables.

listen: ${LISTEN}
data_dir: ${STATE}/tollgate

upstreams:
  app:
    servers: http://${APP_LISTEN}
    headers:
      X-Gateway-Key: {secret: "${TOLLGATE_KEY}"} # The app believes user headers only beside this one.

issuers:
  app:
    preset: simplejwt
    secret: ${DJANGO_SECRET_KEY}
    users:
      database: sqlite:${STATE}/db.sqlite3
      claims: [username, email, is_staff, is_superuser]
    endpoints:
      obtain: /api/token/
      refresh: /api/token/refresh/
      verify: /api/token/verify/
      logout: /api/token/blacklist/

# What tollgate_auth.py reads.
headers:
  X-User-Id: user
  X-User-Name: {claim: username}
  X-User-Email: {claim: email}
  X-User-Staff: {claim: is_staff}
  X-User-Superuser: {claim: is_superuser}

throttles:
  user: 600/min

routes:
  - path: /api
    throttle: user

  - path: /api/stats
    throttle: user
    require: {claims: {is_staff: true}}

  # The token endpoints have their own limit on wrong passwords, and take no throttle from /api.
  - path: /api/token
    auth: public

  # The admin checks its own session cookie and CSRF token.
  - path: /admin
    auth: public

  - path: /static
    auth: public
