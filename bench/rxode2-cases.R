# Random models in nlmixr2's language, and dosing records for them, for bench/rxode2.R.
#
# A model is a list of its `code` and of what the records must know: the `compartments` as `CMT`
# numbers them, those with a `rate` or a `dur`, those that are `closed` forms, the `endpoints`, and
# any parameters that are `columns`.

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

#' Rows with every dosing column
#' @param ... The columns that are not zero.
new_rows <- function(...) {
  rows <- data.frame(...)
  items <- c("TIME", "EVID", "AMT", "CMT", "RATE", "DUR", "II", "ADDL", "SS", "DVID")
  rows[setdiff(items, names(rows))] <- 0
  rows[items]
}

#' A dose: a bolus or any kind of infusion, perhaps repeated, at steady state or with a reset
#' @param time Number.
#' @param model List from `random_model()`.
random_dose <- function(time, model) {
  target <- pick(1, sample(length(model$compartments), 1))
  dose <- new_rows(TIME = time, EVID = 1, AMT = pick(40, 75, 100), CMT = target)
  routes <- c("rate"[model$rate[[target]]], "dur"[model$dur[[target]]])
  switch(
    pick("bolus", "bolus", "bolus", "RATE", "DUR", routes, routes),
    RATE = dose$RATE <- pick(17, 45),
    DUR = dose$DUR <- pick(0.8, 3.3),
    rate = dose[[pick("RATE", "RATE", "DUR")]] <- -1,
    dur = dose[[pick("RATE", "RATE", "DUR")]] <- -2
  )
  dose$ADDL <- pick(0, 0, 0, 1, 3, 15)
  dose$SS <- if (chance(0.15)) pick(1, 1, 1, if (time > 0) 2) else 0
  dose$II <- if (dose$ADDL > 0 || dose$SS > 0) pick(6, 8, 12) else 0
  dose$EVID <- if (time > 0 && chance(0.15)) 4 else 1
  dose
}

#' A row that resets the system, changes or empties a compartment, or only brings covariates
#' @inheritParams random_dose
random_event <- function(time, model) {
  target <- sample(length(model$compartments), 1)
  switch(
    pick("reset", "other", "replace", "multiply", if (!any(model$closed)) "off"),
    reset = new_rows(TIME = time, EVID = 3),
    other = new_rows(TIME = time, EVID = 2),
    replace = new_rows(TIME = time, EVID = 5, AMT = 30, CMT = target),
    multiply = new_rows(TIME = time, EVID = 6, AMT = 0.5, CMT = target),
    off = new_rows(TIME = time + c(0, pick(0, 2.9)), EVID = 2, CMT = c(-target, target))
  )
}

#' A covariate that is constant or changes, and may have gaps
#' @param values Numbers to draw from.
#' @param count Number of rows.
#' @param may_vary Flag.
random_covariate <- function(values, count, may_vary) {
  spells <- cumsum(stats::runif(count) < 0.3 * may_vary) + 1
  values <- sample(values, max(spells), TRUE)[spells]
  # rxode2 5.0.1 does not fill in a subject's first row.
  replace(values, if (chance(0.25)) sample(2:count, 2), NA)
}

#' One subject's rows
#' @inheritParams random_dose
#' @param may_vary Flag: covariates may change.
random_subject <- function(model, may_vary) {
  times <- sample(seq(1.25, 40, by = 1.5), 4)
  times[[2]] <- if (chance(0.1)) pick(times[-2]) else times[[2]]
  doses <- lapply(c(pick(0, 0, 0, 2), times[seq_len(sample(0:2, 1))]), random_dose, model)
  events <- lapply(times[3:4][stats::runif(2) < 0.2], random_event, model)
  sampled <- c(round(stats::runif(7, 0, 48), 1) + 0.03, if (chance(0.2)) doses[[1]]$TIME)
  sampled <- c(sampled, if (chance(0.05)) 24)
  samples <- new_rows(TIME = sampled, DVID = sample(length(model$endpoints), length(sampled), TRUE))
  # A sample at a dose's time is listed after it, and sometimes before.
  rows <- do.call(rbind, c(doses, events, list(samples)))
  rows <- rows[order(rows$TIME, if (chance(0.15)) rows$EVID != 0 else rows$EVID == 0), ]
  if (chance(0.1)) {
    again <- rbind(transform(random_dose(0, model), EVID = 4), new_rows(TIME = c(1.1, 7), DVID = 1))
    rows <- rbind(rows, again)
  }
  rows$WT <- random_covariate(c(52, 64, 70, 77, 95), nrow(rows), may_vary)
  rows$SCORE <- random_covariate(c(-1.5, -0.5, 0.3, 0.5, 1.5, 2.5), nrow(rows), may_vary)
  rows$SEX <- pick(0, 1)
  rows
}

#' A data set of one or two subjects, in one of the layouts that rxode2 reads
#' @inheritParams random_dose
random_records <- function(model) {
  may_vary <- chance(0.4)
  subjects <- lapply(seq_len(pick(1, 1, 2)), \(id) cbind(ID = id, random_subject(model, may_vary)))
  data <- do.call(rbind, subjects)
  data[names(model$columns)] <- as.list(model$columns)
  is_sample <- data$EVID == 0
  if (length(model$endpoints) == 1 || chance(0.5)) {
    data$CMT[is_sample] <- length(model$compartments) + data$DVID[is_sample]
    data$DVID <- NULL
  }
  if (length(model$endpoints) == 1) {
    data$CMT[is_sample] <- NA
  }
  # After `linCmt()`, rxode2 does not find an endpoint by its name in `CMT`.
  names <- c(model$compartments, if (!any(model$closed)) model$endpoints)
  if (chance(0.2) && all(data$CMT %in% c(NA, seq_along(names)))) {
    data$CMT <- names[data$CMT]
  }
  if (chance(0.05)) {
    data$TINF <- 2 * (data$EVID == 1)
  }
  if (chance(0.1) && is.numeric(data$CMT) && all(data$CMT[!is_sample] %in% 0:1)) {
    data$ADM <- 2 * (data$EVID == 1)
    data$CMT <- if (is.null(data$DVID) && length(model$endpoints) > 1) data$CMT
  }
  is_unused <- vapply(data, function(values) all(values %in% 0), NA)
  data <- data[!(is_unused & names(data) %in% c("RATE", "DUR", "II", "ADDL", "SS"))]
  `rownames<-`(data, NULL)
}

#' A model and its data sets
#' @param seed Number.
random_case <- function(seed) {
  set.seed(seed)
  model <- random_model()
  list(code = model$code, data = replicate(20, random_records(model), simplify = FALSE))
}
