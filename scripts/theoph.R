library(latentfim)
model <- mixed_model(
  conc ~ dose * ka / (V * ka - Cl) * (exp(-Cl / V * time) - exp(-ka * time)),
  start = c(ka = 1, V = 20, Cl = 1.5),
  transform = "log"
)
theoph <- transform(Theoph, dose = Dose * Wt, time = Time)
fit <- fit_mixed(model, theoph, group = "Subject")
summary(fit)
fim(fit)
