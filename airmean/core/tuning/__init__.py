"""The ``tuned`` scheme: alpha, gamma, zeta and eta chosen together for the least final error."""
