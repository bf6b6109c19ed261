# The proxy's image with a plugin in it. From the project's root:
#   docker build -t singleflight-proxy . && docker build -t my-gateway config/plugins
ARG PROXY=singleflight-proxy
FROM ${PROXY}
USER 0
WORKDIR /plugins
RUN npm install --prefix /plugins --ignore-scripts @fastify/jwt@10
COPY jwt-tenant.mjs ./
USER 1000:1000
ENV SFP_PLUGINS=/plugins/jwt-tenant.mjs
