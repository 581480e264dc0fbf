# Writes inst/extdata/infusions.csv, a simulated study of repeated one-hour infusions.
library(latentfim)
set.seed(1)

patient <- function(id) {
  samples <- c(1.25, 2.5, 6, 11.5, 37.25, 40, 47.5, 60)
  blank <- rep(NA, length(samples))
  data.frame(
    ID = sprintf("%03d", id),
    TIME = c(0, samples),
    AMT = c(500, blank),
    RATE = c(500, blank),
    II = c(12, blank),
    ADDL = c(3, blank),
    WT = round(rnorm(1, 75, 14))
  )
}
study <- do.call(rbind, lapply(1:80, patient))
model <- mixed_model(
  DV ~ pk_conc(V, Cl, Q = Q, V2 = V2),
  start = c(V = 20, Cl = 4, Q = 6, V2 = 30),
  transform = "log",
  random = c("V", "Cl"),
  covariates = list(Cl = ~ log(WT / 70)),
  error = "proportional"
)
truth <- c(
  model$start,
  `Cl.log(WT/70)` = 0.75,
  omega2.V = 0.1,
  omega2.Cl = 0.08,
  sigma2.prop = 0.02
)
study$DV <- signif(simulate(model, data = study, group = "ID", theta = truth)[[1]], 3)

table <- capture.output(write.csv(study, row.names = FALSE, quote = FALSE, na = "."))
writeLines(c("# Simulated data: hours, mg, kg and mg/L", table), "inst/extdata/infusions.csv")

# inst/extdata/saturable.csv: single oral doses of a drug whose elimination saturates.
saturable <- mixed_model(
  DV ~ {
    conc <- central / V
    d / dt(depot) <- -ka * depot
    d / dt(central) <- ka * depot - Vmax * conc / (Km + conc)
    conc
  },
  start = c(ka = 1, V = 50, Vmax = 30, Km = 4),
  transform = "log",
  random = c("ka", "V", "Vmax"),
  error = "proportional"
)
rows <- expand.grid(TIME = c(0, 0.5, 1, 2, 4, 8, 12, 24, 36), ID = 1:60)[2:1]
rows$AMT <- ifelse(rows$TIME == 0, c(900, 100, 300)[rows$ID %% 3 + 1], NA)
variances <- c(omega2.ka = 0.2, omega2.V = 0.05, omega2.Vmax = 0.08, sigma2.prop = 0.02)
draws <- simulate(
  saturable,
  seed = 1,
  data = rows,
  group = "ID",
  theta = c(saturable$start, variances)
)
rows$DV <- signif(draws[[1]], 3)
utils::write.csv(rows, "inst/extdata/saturable.csv", quote = FALSE, na = ".", row.names = FALSE)
