# Times models with several endpoints, events, categories and nested groups.
# docs/speed.md holds the output and explains the columns.
source("bench/common.R")
source("bench/contenders.R")

#' Our fit as a contender, from the data frame to the standard errors
#' @param model A `latentfim_mixed_model`.
#' @param data Data frame.
#' @param group String.
fitter <- function(model, data, group = "id") {
  function(round) std_errors(fit_mixed(model, data, group), "observed")
}

turnover <- mixed_model(
  y ~ {
    d / dt(depot) <- -ka * depot
    d / dt(central) <- ka * depot - Cl / V * central
    conc <- central / V
    activity(0) <- R0
    d / dt(activity) <- kout * (R0 * C50 / (C50 + conc) - activity)
    endpoints(kind, cp = conc, pca = activity)
  },
  c(ka = 1, V = 10, Cl = 0.1, R0 = 100, kout = 0.1, C50 = 2),
  "log",
  error = c(cp = "combined")
)
truth <- c(ka = 0.6, V = 7.7, Cl = 0.13, R0 = 96, kout = 0.05, C50 = 1.2)
truth[paste0("omega2.", names(truth))] <- c(0.4, 0.05, 0.08, 0.004, 0.01, 0.2)
truth[c("sigma2.cp", "sigma2.prop.cp", "sigma2.pca")] <- c(0.1, 0.02, 14)
visits <- rbind(
  cbind(dosed(c(1, 3, 8, 24, 48, 72, 96, 120)), kind = "cp"),
  cbind(TIME = c(0, 24, 36, 48, 72, 96, 120, 144), AMT = 0, data.frame(kind = "pca"))
)
pkpd <- simulated(turnover, repeated(visits[order(visits$TIME), ], 32), truth)

joint <- mixed_model(
  y ~ {
    marker <- a + b * TIME
    endpoints(type, bilirubin = marker, death = hazard(h0 * exp(link * marker)))
  },
  c(a = 0, b = 0, h0 = 0.05, link = 0),
  c(h0 = "log"),
  list(c("a", "b"))
)
pbc <- with(
  survival::pbcseq,
  rbind(
    data.frame(id, TIME = day / 365.25, type = "bilirubin", y = log(bili)),
    data.frame(id, TIME = futime / 365.25, type = "death", y = status == 2)[!duplicated(id), ]
  )
)

#' A model with variability between occasions, on data simulated from it
#' @param occasions Number.
#' @param nested Character: the parameters that vary between them.
#' @param evid Number: 4 if each dose resets the system, else 1.
with_occasions <- function(occasions, nested, evid) {
  form <- y ~ pk_conc(V = V, Cl = Cl, ka = ka)
  levels <- list(OCC = nested)
  model <- mixed_model(form, pk_start, "log", c("V", "Cl"), error = "proportional", nested = levels)
  theta <- c(pk_theta(c("V", "Cl"))[1:5], sigma2.prop = 0.02)
  theta[paste0("omega2.OCC.", nested)] <- 0.05
  rows <- repeated(dosed(c(0.5, 2, 6, 12, 23), EVID = evid), occasions)
  rows <- data.frame(OCC = rows$id, TIME = rows$TIME + 24 * (rows$id - 1), rows[c("AMT", "EVID")])
  fitter(model, simulated(model, repeated(rows, 40), theta))
}

work <- list(
  `PK/PD turnover, 32 subjects, 6 effects` = fitter(turnover, pkpd),
  `bilirubin and death, 312 patients` = fitter(joint, pbc[order(pbc$id, pbc$TIME), ]),
  `3 occasions with washout, 40 subjects` = with_occasions(3, "Cl", 4),
  `2 effects on 6 occasions with carry-over` = with_occasions(6, c("V", "Cl"), 1)
)
results <- lapply(work, in_units, rounds = 3)
report(
  "In units",
  Map(function(name, own) c(fit = name, own[c("seconds", "units")]), names(results), results)
)

#' A row that sets a peer beside our fit
#' @param case,name Strings.
#' @param ours Function from `fitter()`.
#' @param peer Function of the round that gives a fit.
#' @param estimates Function of that fit: its estimates in our order, with the errors that it gives.
beside <- function(case, ours, name, peer, estimates) {
  results <- race(list(ours = ours, peer = peer), 3)
  exact <- results$ours$values[[1]]
  theirs <- estimates(results$peer$values[[1]])
  errors <- theirs$error / exact$std.error[seq_along(theirs$error)]
  list(
    case = case,
    peer = name,
    `latentfim (s)` = results$ours$seconds,
    `peer (s)` = results$peer$seconds,
    `times ours` = results$peer$seconds / results$ours$seconds,
    `our SE error (%)` = round(100 * max(exact$numerical.error / exact$std.error), 3),
    `its SE error (%)` = round(100 * max(abs(errors - 1)), 2),
    `its estimate error (SE)` = round(max(abs(theirs$value - exact$estimate) / exact$std.error), 2)
  )
}

#' The estimates of an lme4 fit with random intercepts
#' @param fit A `merMod`.
from_lme4 <- function(fit) {
  variances <- as.data.frame(lme4::VarCorr(fit))$vcov
  list(
    value = c(lme4::fixef(fit), variances[2:1], variances[-(1:2)]),
    error = sqrt(diag(as.matrix(stats::vcov(fit))))
  )
}

sureness <- mixed_model(
  SURENESS ~ dcumulative(plogis(a - u), plogis(b - u), plogis(c - u), plogis(d - u), plogis(e - u)),
  c(a = -2, b = -1, c = 0, d = 1, e = 2, u = 0),
  random = "u",
  covariates = list(u = ~PROD),
  fixed = c(u = 0)
)
immunised <- mixed_model(
  immun == "Y" ~ dbinom(size = 1, prob = plogis(a)),
  c(a = 0),
  covariates = list(a = ~ kid2p + rural + pcInd81),
  nested = list(mom = "a")
)
pupils <- mixed_model(
  math ~ a + b * year,
  c(a = 0, b = 0),
  "identity",
  "a",
  nested = c(childid = "a")
)
report(
  "Beside the peers",
  list(
    beside(
      "soup, 6 ordered categories",
      fitter(sureness, ordinal::soup, "RESP"),
      "clmm, 25 nodes",
      function(round) ordinal::clmm(SURENESS ~ PROD + (1 | RESP), data = ordinal::soup, nAGQ = 25),
      function(fit) {
        list(value = c(coef(fit), fit$ST[[1]]^2), error = sqrt(diag(stats::vcov(fit)))[1:6])
      }
    ),
    beside(
      "immunisation, mothers in communities",
      fitter(immunised, mlmRev::guImmun, "comm"),
      "glmer, Laplace",
      function(round) {
        form <- immun ~ kid2p + rural + pcInd81 + (1 | comm / mom)
        lme4::glmer(form, mlmRev::guImmun, stats::binomial)
      },
      from_lme4
    ),
    beside(
      "7,230 scores of pupils in schools",
      fitter(pupils, mlmRev::egsingle, "schoolid"),
      "lmer",
      function(round) lme4::lmer(math ~ year + (1 | schoolid / childid), mlmRev::egsingle, FALSE),
      from_lme4
    )
  )
)

binary <- mixed_model(
  y ~ dbinom(1, plogis(a + b * x)),
  c(a = 0, b = 0),
  "identity",
  "a",
  nested = c(g = "a")
)
sizes <- c(20, 200)
results <- race(
  lapply(stats::setNames(nm = sizes), function(groups) {
    design <- expand.grid(x = -1:2, g = seq_len(groups), id = 1:50)
    fitter(binary, simulated(binary, design, c(a = 0, b = 0.5, omega2.a = 1, omega2.g.a = 1)))
  }),
  3
)
seconds <- vapply(results, `[[`, 0, "seconds")
report("Groups in each of 50 subjects", Map(list, groups = sizes, seconds = seconds))
