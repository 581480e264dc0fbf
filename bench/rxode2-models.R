# Random models in nlmixr2's language, for bench/rxode2.R. Each is a list of its `code` and of what
# the generator of records must know: the `compartments` as `CMT` numbers them, those with a `rate`
# or a `dur`, those that are `closed` forms, and the `endpoints`.

pick <- function(...) c(...)[[sample.int(length(c(...)), 1)]]
chance <- function(probability) stats::runif(1) < probability
about <- function(value) signif(value * stats::runif(length(value), 0.7, 1.4), 3)

# Factors near 1 that depend on the covariates `WT`, `SEX` and `SCORE`. Each assigns `scale`.
covariate_effects <- c(
  "scale <- (WT / 70)^0.75",
  "scale <- pow(WT / 70, 0.5) * (1 + 0.3 * SEX)",
  "scale <- exp(0.2 * round(SCORE))",
  "scale <- 1 + 0.1 * floor(SCORE) + 0.05 * ceil(SCORE) + 0.1 * trunc(SCORE)",
  "scale <- ifelse(SEX == 1 && WT > 65, 1.3, 0.8)",
  "scale <- 1\nif (SEX == 1 || SCORE < 0) scale <- 1.4",
  "if (WT < 60) {\nscale <- 0.6\n} else if (WT < 80) {\nscale <- 1\n} else {\nscale <- 1.5\n}",
  "if (SEX == 0) scale <- 0.8\nif (SEX != 0) scale <- 1.2",
  "weight <- WT\nif (is.na(WT)) weight <- 50\nscale <- weight / 70",
  "scale <- expit(SCORE, 0.5, 1.5)",
  "scale <- probitInv(SCORE / 2) + logit(WT, 0, 140) / 5 + 0.5",
  "scale <- max(min(WT / 70, 1.2), 0.9, SCORE / 2)",
  "scale <- sqrt(abs(SCORE) + 0.5) * (1 + 0.1 * sign(SCORE))",
  "scale <- gammafn(WT / 50) + lgamma(WT / 30) / 4 + log1p(SEX) / 3",
  "scale <- 1 + 0.2 * tanh(SCORE) + 0.1 * sin(M_PI * SCORE) + 0.1 * erf(SCORE)",
  "scale <- sum(0.5, phi(SCORE), prod(0.1, log10(WT), SEX))",
  "scale <- 1 + 0.1 * (SCORE > 0) - 0.2 * (!(WT >= 70))",
  "scale <- 1 + 0.1 * fsign(2, SCORE) + log1pexp(SCORE) / 9"
)

# The styles in which `linCmt()` finds its parameters, with typical values.
lin_cmt_styles <- list(
  c(cl = 2, v = 10),
  c(CL = 2, Vc = 10),
  c(kel = 0.2, v1 = 10),
  c(k20 = 0.2, v2 = 10),
  c(alpha = 0.2, A = 0.1),
  c(cl = 2, v = 10, q = 3, vp = 20),
  c(CL = 2, V1 = 10, Q = 3, V2 = 20),
  c(CL = 2, V2 = 10, Q = 3, V3 = 20),
  c(cl = 2, vc = 10, cld = 3, vt = 20),
  c(cl1 = 2, v1 = 10, cl2 = 3, v2 = 20),
  c(cl = 2, v = 10, q = 3, vss = 40),
  c(ke = 0.2, v = 10, k12 = 0.3, k21 = 0.15),
  c(k = 0.2, v = 10, k23 = 0.3, k32 = 0.15),
  c(alpha = 1.5, beta = 0.08, v = 10, k21 = 0.35),
  c(alpha = 1.5, beta = 0.1, v = 10, aob = 3),
  c(alpha = 1.5, beta = 0.1, A = 0.07, B = 0.03),
  c(alpha = 1.5, beta = 0.1, v = 14, B = 0.03),
  c(cl = 2, v = 10, q = 3, vp = 20, q2 = 1, vp2 = 15),
  c(cl = 2, v1 = 10, q1 = 3, v2 = 20, q2 = 1, v3 = 15),
  c(cl = 2, v2 = 10, q2 = 3, v3 = 20, q3 = 1, v4 = 15),
  c(k10 = 0.2, v = 10, k12 = 0.3, k21 = 0.15, k13 = 0.1, k31 = 0.3),
  c(alpha = 3, beta = 0.5, gamma = 0.1, A = 0.05, B = 0.03, C = 0.02)
)

#' The drug's part of a model that uses `linCmt()`. A parameter may be a column of the data.
solved_drug <- function() {
  values <- c(about(pick(lin_cmt_styles)), if (chance(0.6)) c(ka = about(1)))
  columns <- if (chance(0.25)) values[length(values)]
  assigned <- values[setdiff(names(values), names(columns))]
  factors <- c(" * scale", rep("", length(assigned) - 1))
  compartments <- c(if ("ka" %in% names(values)) "depot", "central")
  list(
    parameters = paste0(names(assigned), " <- ", assigned, factors),
    equations = "cp <- linCmt()",
    compartments = compartments,
    closed = compartments,
    # rxode2 5.0.1 mixes up f() and its kin if both of these compartments have any.
    plain = compartments[-1],
    columns = columns
  )
}

#' The drug's part of a model that has equations, in any order, and perhaps `cmt()` among them
written_drug <- function() {
  inflow <- pick("", "ka * gut", "ka * gut")
  loss <- pick("cl * cp", "cl * cp", "20 * cl * cp / (15 + cp)", "cl * cp * (1 + exp(-t / 9))")
  has_tissue <- chance(0.4)
  slopes <- c(
    gut = if (nzchar(inflow)) "-ka * gut",
    blood = paste(inflow, "-", loss, if (has_tissue) "- 0.3 * blood + 0.2 * tissue"),
    tissue = if (has_tissue) "0.3 * blood - 0.2 * tissue"
  )
  is_transit <- nzchar(inflow) && chance(0.2)
  slopes[is_transit & names(slopes) == "gut"] <- "transit(3.5, 2, 0.9) - ka * gut"
  states <- if (chance(0.3)) sample(names(slopes)) else names(slopes)
  equations <- sprintf("d/dt(%s) <- %s", states, slopes[states])
  if (chance(0.4)) {
    declared <- pick(states)
    above <- sample(0:length(states), 1)
    equations <- append(equations, sprintf("cmt(%s)", declared), above)
    states <- unique(append(states, declared, above))
  }
  list(
    parameters = paste0(c("cl", "v", "ka"), " <- ", about(c(2, 10, 1)), c(" * scale", "", "")),
    equations = c("cp <- blood / v", equations, if (is_transit) "f(gut) <- 0"),
    plain = if (is_transit) "gut",
    compartments = states
  )
}

# What the drug may drive: the `state`, if any, and the lines that give `effect`.
drug_effects <- list(
  list(lines = "effect <- 100 * cp / (3 + cp)"),
  list(lines = "effect <- cp * scale + 0.1 * time"),
  list(lines = "if (cp > 2) {\neffect <- log(cp)\n} else {\neffect <- -cp\n}"),
  list(lines = "effect <- cp + tad0() + 0.01 * dose0()"),
  list(lines = "effect <- cp + tafd0() / 10 + dosenum() + tlast0()"),
  list(state = "site", lines = c("d/dt(site) <- 0.4 * (cp - site)", "effect <- site")),
  list(
    state = "pool",
    lines = c("d/dt(pool) <- 6 * scale / (1 + cp) - pool / 3", "pool(0) <- 18", "effect <- pool")
  ),
  list(
    state = "pool",
    lines = c("d/dt(pool) <- 5 - (1 + cp / 5) * pool / 4", "pool(0) <- v0 * SEX", "effect <- pool")
  )
)

#' Lines that give some compartments a bioavailability, lag, rate or duration
#' @param compartments Character.
#' @return Character, named by the property and the compartment.
dose_properties <- function(compartments) {
  typical <- c(f = 0.7, alag = 0.61, rate = 41, dur = 1.7)
  grid <- expand.grid(part = names(typical), state = compartments, stringsAsFactors = FALSE)
  grid <- grid[stats::runif(nrow(grid)) < 0.25, ]
  targets <- sprintf("%s(%s)", grid$part, grid$state)
  factors <- sample(c("", " * scale"), nrow(grid), TRUE, c(0.7, 0.3))
  stats::setNames(sprintf("%s <- %s%s", targets, about(typical[grid$part]), factors), targets)
}

#' A random model
random_model <- function() {
  drug <- if (chance(0.5)) solved_drug() else written_drug()
  effect <- pick(drug_effects)
  properties <- dose_properties(setdiff(utils::head(drug$compartments, 2), drug$plain))
  endpoints <- pick(list("cp", "cp", "effect", c("cp", "effect"), c("effect", "cp")))
  has_effect <- "effect" %in% endpoints
  errors <- paste0("sd", seq_along(endpoints))
  lines <- c(
    if (chance(0.1)) "nocb(WT)",
    "v0 <- level",
    pick(covariate_effects),
    drug$parameters,
    drug$equations,
    properties,
    if (has_effect) effect$lines,
    sprintf("%s ~ add(%s)", endpoints, errors)
  )
  if (!any(grepl("WT", lines[-1]))) {
    lines <- setdiff(lines, "nocb(WT)")
  }
  lines <- c(sprintf("param(%s)", names(drug$columns)), lines)
  ini <- c("level <- 12", paste(errors, "<- 1e-12"))
  compartments <- c(drug$compartments, if (has_effect) effect$state)
  has <- function(part) sprintf("%s(%s)", part, compartments) %in% names(properties)
  list(
    code = paste(c("function() {\nini({", ini, "})\nmodel({", lines, "})\n}"), collapse = "\n"),
    compartments = compartments,
    rate = has("rate"),
    dur = has("dur"),
    closed = compartments %in% drug$closed,
    endpoints = endpoints,
    columns = drug$columns
  )
}
