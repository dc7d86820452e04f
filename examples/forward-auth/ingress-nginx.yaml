# An Ingress that asks Tollgate about each request. Tollgate's listener needs `mode: forward-auth` and
# `request_from: x-original`, and the controller's pods must be in `trusted_proxies`.

apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: app
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://tollgate.default.svc.cluster.local:8081/
    # These four, and each name under `headers` in gateway.yaml. A name that is left out reaches the app as the
    # client sent it. Tollgate cannot see a client's own X-Original-URL or -Method, so they are listed to remove them.
    nginx.ingress.kubernetes.io/auth-response-headers: X-User-Id,X-User-Issuer,X-User-Email,X-User-Scopes,X-Original-URL,X-Original-Method
    # Room for the user headers of a large token, for uploads, and for quiet WebSockets.
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
    nginx.ingress.kubernetes.io/proxy-body-size: 1g
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
spec:
  ingressClassName: nginx
  rules:
    - host: app.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: app
                port:
                  number: 8000
