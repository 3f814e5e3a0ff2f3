# A pool behind a Service. Replace the image with one that holds your application, and give the web
# server's pods the label app.kubernetes.io/name=web.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fcgi-pm
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: fcgi-pm
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fcgi-pm
    spec:
      # --stop-delay, --die-timeout and five seconds to spare.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: pool
          image: registry.example/fcgi-pm:0.1.0
          args:
            - run
            - --config=/etc/fcgi-pm/pool.toml
            # The pool keeps serving while the Service drops this pod.
            - --stop-delay=10s
            - --die-timeout=30s
          ports:
            - name: fastcgi
              containerPort: 9000
          # The status listener responds from outside the pool, so busy workers fail no probe.
          startupProbe:
            exec:
              command: [fcgi-pm, request, --timeout=2s, "127.0.0.1:9001", /ready]
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 35
          readinessProbe:
            exec:
              command: [fcgi-pm, request, --timeout=2s, "127.0.0.1:9001", /ready]
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 2
          livenessProbe:
            exec:
              command: [fcgi-pm, request, --timeout=2s, "127.0.0.1:9001", /ping]
            periodSeconds: 10
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            requests:
              cpu: 500m
              memory: 256Mi
            limits:
              # The number of workers follows this.
              cpu: "2"
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tmp
              mountPath: /tmp
            - name: sessions
              mountPath: /var/lib/php/sessions
      volumes:
        - name: tmp
          emptyDir: {}
        - name: sessions
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: fcgi-pm
spec:
  selector:
    app.kubernetes.io/name: fcgi-pm
  ports:
    - name: fastcgi
      port: 9000
      targetPort: fastcgi
---
# FastCGI has no authentication, so only the web server may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fcgi-pm
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: fcgi-pm
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: web
      ports:
        - port: fastcgi
