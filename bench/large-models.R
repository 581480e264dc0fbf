# Models with five to ten random effects, for bench/large.R. Each has a `model` and its `data`.

#' A model with data simulated from it
#' @param model A model, at a rough start.
#' @param design Data frame with the column `id`.
#' @param truth Named numbers: all but the random effects' variances.
#' @param variances Named numbers, by parameter.
#' @return List.
with_data <- function(model, design, truth, variances) {
  theta <- c(truth, stats::setNames(variances, paste0("omega2.", names(variances))))
  list(model = model, data = simulated(model, design, theta))
}

#' An oral model with two compartments
#' @param ... Passed to `mixed_model()`.
two_compartments <- function(...) {
  mixed_model(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, Q = Q, V2 = V2),
    c(ka = 2, V = 50, Cl = 2, Q = 2, V2 = 80),
    "log",
    ...
  )
}

rich_times <- c(0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 20, 24, 36, 48, 60, 72)
two_truth <- c(ka = 1, V = 70, Cl = 4, Q = 4, V2 = 50, sigma2.prop = 0.04)
two_variances <- c(ka = 0.1, V = 0.1, Cl = 0.1, Q = 0.1, V2 = 0.1)
weighed <- repeated(dosed(rich_times[c(TRUE, FALSE)]), 150)
weighed$wt <- 70 * exp(0.2 * stats::qnorm(stats::ppoints(150)))[weighed$id]

large_models <- list(
  `oral, two compartments` = with_data(
    two_compartments(error = "proportional"),
    repeated(dosed(rich_times), 120),
    two_truth,
    two_variances
  ),
  `the same, with seven doses` = with_data(
    two_compartments(error = "proportional"),
    repeated(dosed(c(rich_times[1:14], 24 * 1:5, 144 + rich_times), II = 24, ADDL = 6), 120),
    two_truth,
    two_variances
  ),
  `the same, with weight, a correlation and combined error` = with_data(
    two_compartments(
      random = list("ka", c("V", "Cl"), "Q", "V2"),
      covariates = list(V = ~ log(wt / 70), Cl = ~ log(wt / 70)),
      error = "combined"
    ),
    weighed,
    c(two_truth, `V.log(wt/70)` = 1, `Cl.log(wt/70)` = 0.75, cov.V.Cl = 0.05, sigma2 = 1e-4),
    two_variances
  ),
  `a lag and two compartments, sparse` = with_data(
    mixed_model(
      y ~ pk_conc(V = V, Cl = Cl, ka = ka, lag = lag, Q = Q, V2 = V2),
      c(lag = 0.8, ka = 1, V = 6, Cl = 0.13, Q = 0.2, V2 = 2),
      "log",
      error = "combined"
    ),
    repeated(dosed(c(0.5, 1, 2, 3, 6, 12, 24, 48, 72, 120)), 32),
    c(lag = 0.8, ka = 1.2, V = 6, Cl = 0.13, Q = 0.3, V2 = 3, sigma2 = 0.09, sigma2.prop = 0.005),
    c(lag = 0.3, ka = 0.4, V = 0.04, Cl = 0.05, Q = 0.2, V2 = 0.3)
  ),
  `remifentanil, three compartments` = list(
    model = mixed_model(
      y ~ pk_conc(V = V, Cl = Cl, Q = Q, V2 = V2, Q2 = Q2, V3 = V3),
      c(V = 5, Cl = 2, Q = 2, V2 = 10, Q2 = 0.2, V3 = 10),
      "log",
      error = "exponential"
    ),
    data = with(nlme::Remifentanil, {
      rows <- rbind(
        data.frame(id = ID, TIME = Time, AMT = 0, RATE = 0, y = conc)[!is.na(conc), ],
        data.frame(id = ID, TIME = Time, AMT = Amt, RATE = Rate, y = NA)[Amt > 0, ]
      )
      rows[order(rows$id, rows$TIME), ]
    })
  ),
  `counts with a trend and a season` = with_data(
    mixed_model(
      y ~ dpois(exp(a + b * t + bend * t^2 + s1 * sin(2 * pi * t) + s2 * cos(2 * pi * t))),
      c(a = 0, b = 0, bend = 0, s1 = 0, s2 = 0)
    ),
    repeated(data.frame(t = seq(-1, 1, length.out = 25)), 150),
    c(a = 1.5, b = 0.3, bend = -0.3, s1 = 0.4, s2 = -0.2),
    c(a = 0.4, b = 0.1, bend = 0.1, s1 = 0.08, s2 = 0.08)
  ),
  `ten effects, from four studies joined` = list(model = joined_model(), data = joined_data(200))
)
